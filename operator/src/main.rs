//! Runs Spider on Kubernetes. `docs/kubernetes.md` is its manual.

mod api;
mod conditions;
mod controllers;
mod dispatch;
mod exposure;
#[cfg(test)]
mod fixtures;
mod health;
mod metrics;
mod names;
mod platform;
mod registry;
mod resources;
mod rollout;
mod site;
mod succession;
mod zones;

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context as _, bail};
use clap::{Args, Parser, ValueEnum};
use kube::runtime::events::Recorder;
use kube_lease_manager::LeaseManagerBuilder;
use spider_net::ProbeServer;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};
use tracing_subscriber::EnvFilter;

use crate::metrics::Metrics;
use crate::platform::Nodes;

/// Within the 30 seconds that Kubernetes gives a pod to stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(28);

/// The Kubernetes operator of Spider.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Reconcile SpiderClusters, ExecutionGroups and SpiderClients
    Run(Run),
    /// Print the CustomResourceDefinitions
    Crds,
    /// Print the reference of the resources, in Markdown
    Reference,
}

#[derive(Args)]
struct Run {
    /// The image of replicas whose spec names none
    #[arg(long, env = "SPIDER_IMAGE")]
    image: String,
    /// Manage only this namespace
    #[arg(long)]
    namespace: Option<String>,
    /// The Lease, in the operator's own namespace, by which one operator at a time is chosen
    #[arg(long, default_value = names::OPERATOR)]
    lease: String,
    /// Where to serve /healthz, /readyz and /metrics [default: port 7401 of every address]
    #[arg(long)]
    http: Option<SocketAddr>,
    /// How to write logs. RUST_LOG sets their level
    #[arg(long, value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn main() -> anyhow::Result<()> {
    let text = match Command::parse() {
        Command::Crds => api::crd::yaml(),
        Command::Reference => api::reference::markdown(),
        Command::Run(options) => {
            return tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(run(options));
        }
    };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

async fn run(options: Run) -> anyhow::Result<()> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_ansi(false);
    match options.log_format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().init(),
    }
    let mut config = kube::Config::infer().await.context("cannot find a Kubernetes cluster; set KUBECONFIG")?;
    // It would retry an eviction that a budget refuses, long after the facts behind it were read.
    config.default_retry = false;
    let ipv6 = config.cluster_url.host().is_some_and(|host| host.contains(':'));
    let client = kube::Client::try_from(config)?;

    let mut registry = prometheus_client::registry::Registry::default();
    let metrics = Metrics::register(&mut registry);
    let address = options.http.unwrap_or(SocketAddr::new(names::any_address(ipv6), names::HTTP_PORT));
    let _probes =
        ProbeServer::start(address, registry, || Ok(())).with_context(|| format!("cannot listen on {address}"))?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);

    // A restarted container has the same name as before, and so takes up its lease at once.
    let identity = std::env::var("POD_NAME").unwrap_or_else(|_| hex::encode(spider_net::random::<8>()));
    let lease = LeaseManagerBuilder::new(client.clone(), &options.lease)
        .with_namespace(client.default_namespace())
        .with_identity(&identity)
        .with_duration(15)
        .with_grace(10);
    let (mut leading, lease) = lease.build().await.context("cannot reach the operator's Lease")?.watch().await;
    let lead = async {
        info!(identity, "waiting for the lease");
        leading.wait_for(|leading| *leading).await?;
        info!(namespace = options.namespace.as_deref().unwrap_or("all"), "leading");
        metrics.leader.set(1);
        let context = controllers::Context {
            client: client.clone(),
            recorder: Recorder::new(client.clone(), names::OPERATOR.into()),
            nodes: Nodes::watch(client.clone()).await,
            metrics,
            default_image: options.image,
            ipv6,
        };
        tokio::select! {
            error = dispatch::run(context, options.namespace.as_deref()) => bail!(error),
            _ = leading.wait_for(|leading| !leading) => bail!("another operator has taken the lease"),
        }
    };
    let outcome = tokio::select! {
        outcome = lead => outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };

    // Dropping the receiver releases the lease, so that the next operator need not wait it out.
    drop(leading);
    let own = client.default_namespace();
    let stop = async {
        // If the operator is going with its namespace, nobody else will release what is in it.
        while options.namespace.as_ref().is_none_or(|namespace| namespace == own)
            && let Err(problem) = controllers::release_if_terminating(&client, own).await
        {
            warn!(error = problem.message, "cannot release the finalizers in the operator's namespace");
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        lease.await
    };
    let _ = tokio::time::timeout(STOP_TIMEOUT, stop).await;
    outcome
}
