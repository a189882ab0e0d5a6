//! The home region's keys and genesis: made once, and from then on only checked.

use spider_client::proto::{Founder, Parameters};
use spider_client::{AgreementAddress, Genesis, PrivateKey};
use spider_core::crypto::encode;
use spider_kv::messages::Settings;
use spider_net::config::TextForm;

use crate::api::{AGREEMENT, ClusterSpec, Mode};
use crate::conditions::{Problem, Result};
use crate::names::{self, annotation, label};
use crate::platform::{Child, Kind, Writer};
use crate::resources::{secret, volume};

pub struct Founded {
    pub secret: Child,
    pub genesis: Genesis,
    pub admin: PrivateKey,
    pub agreement: Vec<AgreementAddress>,
}

pub async fn found(writer: &Writer<'_>, spec: &ClusterSpec) -> Result<Founded> {
    let (owner, retention) = (writer.owner, spec.storage.retention);
    let name = format!("{}-genesis", owner.name);
    let replicas = names::replicas(&names::incarnation(&owner.name, AGREEMENT, 0), spec.agreement_size());
    let claims: Vec<_> = writer.children.of(owner).filter(|child| child.kind == Kind::PersistentVolumeClaim).collect();
    let keys_missing = |secret: &str| {
        let message = format!("Secret {secret} is missing, and keys are never made anew over old data; restore it");
        Problem::new("KeysMissing", format!("{message}, or {}", how_to_start_anew(&owner.name)))
    };
    let kept = writer.find(Kind::Secret, &name).await?;
    match &kept {
        Some(kept) => check_spec(kept, spec)?,
        None if !claims.is_empty() => return Err(keys_missing(&name)),
        None => {}
    }

    let mut founders = Vec::new();
    for replica in &replicas {
        if kept.is_some() && writer.find(Kind::Secret, replica).await?.is_none() {
            return Err(keys_missing(replica));
        }
        let manifest = secret::key(owner, replica, &PrivateKey::generate()).label(label::GROUP, AGREEMENT);
        let key = secret::read_key(&writer.keep(manifest, retention).await?)?.public_key();
        founders.push(Founder { name: replica.clone(), key: key.to_bytes(), heavy: false });
    }
    let admin = PrivateKey::generate();
    let hosts_application = spec.mode == Mode::Spider0E;
    let genesis = Genesis::new(founders.clone(), admin.public_key(), hosts_application, parameters(spec))
        .map_err(|error| Problem::new("SecretUnreadable", error.to_string()))?;
    let mut manifest = secret::genesis(owner, &name, &genesis, &admin)
        .label(label::REGION, &spec.region)
        .annotation(annotation::QUOTA, &spec.quota);
    if spec.restore_from.is_some() {
        manifest = manifest.annotation(annotation::RESTORE, "pending");
    }
    let stored = writer.keep(manifest, retention).await?;
    let genesis = stored.secret(secret::GENESIS, Genesis::from_text)?;
    if let Some((other, _)) = founders.iter().zip(genesis.founders()).find(|(ours, theirs)| ours != theirs) {
        let message = format!("Secret {} does not hold the key that the genesis names; restore it", other.name);
        return Err(Problem::new("KeysMissing", message));
    }

    // Fewer than a quorum cannot order a rejoin. Empty volumes would only hide that the history is gone.
    // A deleted claim keeps its data while its pod lives, and the rollout replaces such replicas one at a time.
    let has_pod = |claim: &Child| {
        let pod = writer.children.get(Kind::Pod, &names::pod(claim.name()));
        pod.is_some_and(|pod| !pod.is_terminating() && pod.text("/spec/nodeName").is_some())
    };
    let left = claims.iter().filter(|claim| !claim.is_terminating() || has_pod(claim)).count();
    if stored.annotation(annotation::STARTED).is_some() && left < replicas.len() - genesis.faults() {
        let message = format!(
            "only {left} of the agreement group's {} volume claims are left, and it will not start an empty history \
             under the old keys; bring the claims back, or {}",
            replicas.len(),
            how_to_start_anew(&owner.name)
        );
        return Err(Problem::new("VolumesLost", message));
    }
    let address = |name: String| AgreementAddress {
        address: names::internal_address(&name, &owner.namespace),
        region: spec.region.clone(),
        external_address: None,
        name,
    };
    let agreement = replicas.into_iter().map(address).collect();
    Ok(Founded { admin: secret::read_key(&stored)?, secret: stored, genesis, agreement })
}

fn parameters(spec: &ClusterSpec) -> Parameters {
    let quota_bytes = volume::bytes(&spec.quota).and_then(|bytes| bytes.try_into().ok()).unwrap_or_default();
    Parameters {
        application: encode(&Settings { quota_bytes, ..Settings::default() }),
        ..Genesis::default_parameters()
    }
}

/// Admission keeps these fields from changing, but not from differing in a resource that is created again.
fn check_spec(kept: &Child, spec: &ClusterSpec) -> Result {
    let genesis = kept.secret(secret::GENESIS, Genesis::from_text)?;
    let mode = if genesis.hosts_application() { Mode::Spider0E } else { Mode::Spider };
    let (region, faults) = (kept.label(label::REGION).unwrap_or_default(), genesis.faults());
    let quota = kept.annotation(annotation::QUOTA).unwrap_or_default();
    let same_quota = volume::bytes(quota) == volume::bytes(&spec.quota);
    if same_quota && (region, faults, mode) == (&spec.region, spec.faults as usize, spec.mode) {
        return Ok(());
    }
    let message = format!(
        "the kept Secret {} is of a cluster with region {region}, faults {faults}, mode {mode:?} and quota {quota}; create \
         the SpiderCluster again with those, or {}",
        kept.name(),
        how_to_start_anew(kept.label(label::CLUSTER).unwrap_or_default())
    );
    Err(Problem::new("GenesisDiffers", message))
}

pub fn how_to_start_anew(cluster: &str) -> String {
    format!(
        "start anew: if a group still runs, first back it up with Secret {} (deploy/examples/rescue.yaml); then delete \
         the SpiderCluster and its groups, run kubectl delete secret,pvc -l {}={cluster}, which discards all data, and \
         create them again, with spec.restoreFrom if you have a backup",
        names::admin(cluster),
        label::CLUSTER
    )
}
