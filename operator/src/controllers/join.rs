//! Join Secrets: issued in the home region, and read in the others.

use spider_client::proto::{Member, Rights};
use spider_client::{AgreementAddress, ClientConfig, PrivateKey};

use super::{Pass, identity};
use crate::conditions::{Problem, Result};
use crate::names::{self, label};
use crate::platform::{Kind, Owner, Writer};
use crate::resources::secret;

const ROLE: &str = "join";

/// Applications' names have two slashes, so none can be taken for this one.
fn registry_name(region: &str) -> String {
    format!("{region}/operator")
}

/// Gives each of `joinRegions` a key and a Secret, and revokes those of regions that are no longer listed.
pub async fn issue(pass: &mut Pass<'_>, owner: &Owner, agreement: &[Member]) -> Result {
    let (writer, site) = (pass.writer(owner), pass.site.clone());
    let regions = site.spec.join_regions.as_deref().unwrap_or_default();
    for child in writer.children.in_role(owner, ROLE) {
        if let Some(region) = child.label(label::REGION).filter(|region| !regions.iter().any(|one| one == region)) {
            identity::deregister(pass, registry_name(region), region).await?;
            writer.delete(child).await?;
        }
    }
    let address = |member: &Member| {
        if member.external_address.is_empty() {
            let message = format!("the join Secrets wait for an address of {}; see the Exposed condition", member.name);
            return Err(Problem::new("AddressPending", message));
        }
        Ok(AgreementAddress {
            name: member.name.clone(),
            region: member.region.clone(),
            address: member.address.clone(),
            external_address: Some(member.external_address.clone()),
        })
    };
    for region in regions {
        let addresses = agreement.iter().map(address).collect::<Result<_>>()?;
        let name = format!("{}-join-{region}", owner.name);
        let key_name = names::unique(&format!("{}-{region}-key", owner.name), &format!("{owner}/{region}"));
        let manifest = secret::key(owner, &key_name, &PrivateKey::generate());
        let manifest = manifest.label(label::ROLE, ROLE).label(label::REGION, region);
        let kept = writer.keep(manifest, site.spec.storage.retention).await?;
        // Nobody grants access that they do not hold.
        let rights = Rights { admin: false, region_admin: true, access: identity::all_keys(true) };
        let key =
            identity::register(pass, owner, &kept, identity::entry(registry_name(region), region, rights)).await?;
        let manifest =
            secret::client_config(owner, &name, &ClientConfig::new(region, key, site.genesis.clone(), addresses));
        writer.apply(manifest.label(label::ROLE, ROLE).label(label::REGION, region)).await?;
    }
    Ok(())
}

pub async fn read(writer: &Writer<'_>, name: &str, region: &str) -> Result<ClientConfig> {
    let Some(secret) = writer.read(Kind::Secret, name).await? else {
        let message = format!("there is no Secret {name} in this namespace; copy it here from the home region");
        return Err(Problem::new("JoinSecretMissing", message));
    };
    let config = secret.secret(secret::CLIENT_CONFIG, ClientConfig::from_toml)?;
    if config.region != region {
        let message = format!(
            "Secret {name} was issued for region {}; list {region} in the home SpiderCluster's joinRegions, and copy \
             that region's Secret",
            config.region
        );
        return Err(Problem::new("WrongRegion", message));
    }
    Ok(config)
}
