//! A region's view of its cluster: what its groups and clients are built from.

use spider_client::{AgreementAddress, ClientConfig, Genesis, PrivateKey};

use crate::api::{ClusterSpec, PodSettings};
use crate::conditions::{Problem, Result};

#[derive(Clone, Debug)]
pub struct Site {
    pub name: String,
    pub spec: ClusterSpec,
    pub genesis: Genesis,
    /// The cluster's admin key in the home region, and the region's own in any other.
    pub admin: PrivateKey,
    pub agreement: Vec<AgreementAddress>,
    /// The addresses of the local groups' Services.
    pub seeds: Vec<String>,
    /// Whether the agreement group has ever served.
    pub started: bool,
    /// Whether the store is kept untouched for a restore.
    pub restoring: bool,
    pub default_image: String,
    pub ipv6: bool,
}

impl Site {
    pub fn client_config(&self, key: PrivateKey) -> ClientConfig {
        let mut config = ClientConfig::new(&self.spec.region, key, self.genesis.clone(), self.agreement.clone());
        config.seeds = self.seeds.clone();
        config
    }

    /// Fills in what a resource leaves to its cluster, and the cluster to the operator.
    pub fn pod_settings(&self, own: &PodSettings) -> PodSettings {
        let cluster = &self.spec.pods;
        PodSettings {
            image: own.image.as_ref().or(cluster.image.as_ref()).or(Some(&self.default_image)).cloned(),
            image_pull_policy: own.image_pull_policy.or(cluster.image_pull_policy),
            image_pull_secrets: own.image_pull_secrets.as_ref().or(cluster.image_pull_secrets.as_ref()).cloned(),
            ..own.clone()
        }
    }

    pub fn require_restored(&self) -> Result {
        let message = || format!("waiting until SpiderCluster {} has been restored from its backup", self.name);
        if self.restoring { Err(Problem::new("Restoring", message())) } else { Ok(()) }
    }
}
