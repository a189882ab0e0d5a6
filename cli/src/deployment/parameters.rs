//! The parameters of the genesis, as people set them.

use prost::Message;
use serde::{Deserialize, Serialize};
use spider_client::proto::Parameters;
use spider_kv::messages::Settings as StoreSettings;
use spider_net::config::Document;

macro_rules! settings {
    (protocol: $($protocol:ident),*; store: $($name:ident => $store:ident),*) => {
        /// What is left out keeps its default.
        #[derive(Clone, Debug, Default, Serialize, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct Settings {
            $($protocol: Option<u64>,)*
            $($name: Option<u64>,)*
        }

        impl Settings {
            pub fn over(&self, mut parameters: Parameters) -> Parameters {
                let mut store = StoreSettings::decode(parameters.application.clone()).unwrap_or_default();
                $(parameters.$protocol = self.$protocol.unwrap_or(parameters.$protocol);)*
                $(store.$store = self.$name.unwrap_or(store.$store);)*
                Parameters { application: store.encode_to_vec().into(), ..parameters }
            }
        }
    };
}

settings!(
    protocol: pipeline, checkpoint_batches, checkpoint_bytes, checkpoint_ms, history_batches, history_bytes, history_ms,
        heartbeat_ms, view_timeout_ms, clock_bound_ms, sessions_per_client, session_idle_ms;
    store: quota_bytes => quota_bytes, compact_after_ms => history_ms, compact_after_revisions => history_revisions,
        compact_grace_ms => grace_ms
);

impl Settings {
    /// Reads `name=number` pairs. The last one of a name counts.
    pub fn from_assignments(assignments: &[String]) -> Result<Self, String> {
        let mut table = toml::Table::new();
        for assignment in assignments {
            let pair = assignment.split_once('=').and_then(|(name, value)| Some((name, value.parse().ok()?)));
            let (name, value) =
                pair.filter(|(_, value)| *value >= 0).ok_or(format!("--set: {assignment:?} is not NAME=NUMBER"))?;
            table.insert(name.into(), toml::Value::Integer(value));
        }
        let text = toml::to_string(&table).expect("the table holds only numbers");
        // The reader of files suggests the nearest name. Its line number means nothing here.
        let without_place =
            |error: String| format!("--set: {}", error.split_once("`: ").map_or(&*error, |(_, cause)| cause));
        Document::from_text("", &text).parse().map_err(|error| without_place(error.to_string()))
    }
}
