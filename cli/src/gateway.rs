//! `spider gateway`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use futures::FutureExt;
use serde_json::json;
use spider_client::gateway::{Address, Gateway, Options, TlsFiles};
use spider_replica::{LogFormat, install_logging};

use crate::chain;
use crate::connect::{ClientArgs, duration};
use crate::dev::interruption;
use crate::failure::{Failure, Result};
use crate::output::Format;

#[derive(Debug, clap::Args)]
#[command(after_help = "Whoever reaches the gateway has the rights of its config's identity.

Examples:
  spider gateway --config client.toml     then: etcdctl put greeting hello
  spider gateway --listen unix:///run/spider.sock --http 127.0.0.1:2381
  spider gateway --listen 0.0.0.0:2379 --cert-file server.pem --key-file server.key --trusted-ca-file ca.pem")]
pub struct Args {
    /// IP:PORT or unix://PATH; an address beyond loopback needs the three TLS files, or --insecure
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:2379")]
    listen: Address,
    /// Serves /healthz, /readyz and /metrics here
    #[arg(long, value_name = "IP:PORT")]
    http: Option<SocketAddr>,
    /// The gateway's TLS certificate
    #[arg(long, value_name = "FILE", requires_all = ["key_file", "trusted_ca_file"])]
    cert_file: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
    /// Clients must show a certificate from one of these authorities
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    trusted_ca_file: Option<PathBuf>,
    /// Accepted as in etcd; with TLS it is always so
    #[arg(long, requires = "cert_file", value_name = "true", value_parser = ["true"])]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    client_cert_auth: Option<String>,
    /// Serves plain text to anyone who reaches the address
    #[arg(long, conflicts_with = "cert_file")]
    insecure: bool,
    /// What the member list tells clients to dial [default: the address that they dialled]
    #[arg(long, value_name = "URL,…", value_delimiter = ',')]
    advertise_client_urls: Vec<String>,
    /// How often a quiet watch that asked for it is told the revision
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = duration)]
    watch_progress_notify_interval: Duration,
    #[command(flatten)]
    client: ClientArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let output = args.client.output;
    install_logging(if output == Format::Json { LogFormat::Json } else { LogFormat::Text });
    let stop = interruption().map_err(|error| Failure::unreachable(format!("cannot catch signals: {error}")))?;
    let mut options = Options::new(args.listen);
    options.http = args.http;
    options.insecure = args.insecure;
    options.advertised_urls = args.advertise_client_urls;
    options.progress_interval = args.watch_progress_notify_interval;
    if let (Some(certificate), Some(key), Some(trusted_ca)) = (args.cert_file, args.key_file, args.trusted_ca_file) {
        options.tls = Some(TlsFiles { certificate, key, trusted_ca });
    }
    let (config, client) = (args.client.config_path()?, args.client.connect()?);
    let gateway = Gateway::bind(client.clone(), options).await?;
    let address = gateway.address().to_string();
    // It serves whether or not anybody reads this.
    let _ =
        output.print(format!("listening on {address}"), &json!({ "listen": address, "http": gateway.http_address() }));
    tokio::select! {
        () = gateway.serve(stop.map(drop)) => Ok(()),
        never = chain::keep(&config, &client) => never,
    }
}
