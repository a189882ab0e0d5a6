//! The SpiderClient controller.

use std::time::Duration;

use spider_client::proto;

use super::resource::Resource;
use super::{Context, Pass, WHILE_STUCK, finalizer, identity};
use crate::api::{Access, ClientSpec, ClientStatus, Rights};
use crate::conditions::Result;
use crate::names::label;
use crate::platform::Owner;
use crate::resources::secret;

const CONFIG_ROLE: &str = "client-config";

pub async fn reconcile(
    context: &Context,
    pass: &mut Result<Pass<'_>>,
    client: &Resource<ClientSpec>,
    abandoned: bool,
) -> Duration {
    let mut report = client.report::<ClientStatus>();
    let pass = pass.as_mut().map_err(|problem| problem.clone());
    let ready = if client.is_deleted() {
        let deregister = async { deregister(pass?, &client.owner).await };
        match finalizer::finish(&context.client, &client.object, abandoned, deregister).await {
            Ok(()) => return WHILE_STUCK,
            Err(problem) => Err(problem),
        }
    } else {
        async { run(pass?, client, &mut report.status).await }.await
    };
    report.publish(context, client, ready).await
}

pub async fn deregister(pass: &mut Pass<'_>, owner: &Owner) -> Result {
    let region = pass.site.spec.region.clone();
    identity::deregister(pass, registry_name(&region, owner), &region).await
}

fn registry_name(region: &str, owner: &Owner) -> String {
    format!("{region}/{}/{}", owner.namespace, owner.name)
}

async fn run(pass: &mut Pass<'_>, client: &Resource<ClientSpec>, status: &mut ClientStatus) -> Result<String> {
    let (owner, spec) = (&client.owner, client.spec.as_ref().map_err(Clone::clone)?);
    let (writer, region) = (pass.writer(owner), pass.site.spec.region.clone());
    let (name, secret_name) = (registry_name(&region, owner), spec.secret_name.as_ref().unwrap_or(&owner.name));
    pass.children.require_collected(owner)?;
    finalizer::hold(&pass.context.client, &client.object).await?;
    let kept = identity::own_key(pass, owner).await?;
    let access = |access: &Access| proto::Access {
        prefix: access.prefix.clone().into(),
        write: access.rights == Rights::ReadWrite,
    };
    let rights = proto::Rights { access: spec.access.iter().map(access).collect(), ..proto::Rights::default() };
    let key = identity::register(pass, owner, &kept, identity::entry(name.clone(), &region, rights)).await?;
    status.registered_as = Some(name.clone());
    status.public_key = Some(key.public_key().to_string());
    // The Secret comes last, so that a pod which mounts it starts only once its key is accepted.
    let manifest = secret::client_config(owner, secret_name, &pass.site.client_config(key));
    writer.apply(manifest.label(label::ROLE, CONFIG_ROLE)).await?;
    writer.prune(CONFIG_ROLE, Some(secret_name)).await?;
    status.secret_name = Some(secret_name.clone());
    Ok(format!("registered as {name}; mount Secret {secret_name}"))
}
