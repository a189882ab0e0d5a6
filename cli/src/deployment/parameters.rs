//! The parameters of an era, as people set them.

use prost::Message;
use serde::{Deserialize, Serialize};
use spider_client::proto::Parameters;
use spider_kv::messages::Settings as StoreSettings;
use spider_net::config::Document;

use super::amounts::{Amount, Count, Size, Time};
use super::topology::Flaw;

const DAY_MS: u64 = 86_400_000;
/// The largest number that TOML holds.
const ANY: u64 = i64::MAX as u64;

macro_rules! settings {
    (
        protocol: $($protocol:ident: $protocol_unit:ty, $protocol_least:expr, $protocol_most:expr;)*
        => store: $($name:ident as $store:ident: $unit:ty, $least:expr;)*
    ) => {
        /// What is left out keeps its default.
        #[derive(Clone, Debug, Default, Serialize, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct Settings {
            $($protocol: Option<Amount<$protocol_unit>>,)*
            $($name: Option<Amount<$unit>>,)*
        }

        impl Settings {
            pub fn over(&self, mut parameters: Parameters) -> Parameters {
                let mut store = StoreSettings::decode(parameters.application.clone()).unwrap_or_default();
                $(parameters.$protocol = self.$protocol.map_or(parameters.$protocol, |amount| amount.0);)*
                $(store.$store = self.$name.map_or(store.$store, |amount| amount.0);)*
                Parameters { application: store.encode_to_vec().into(), ..parameters }
            }

            /// Each name with its value, where zero stands for the default.
            pub fn list(parameters: &Parameters) -> Vec<(&'static str, u64)> {
                let store = StoreSettings::decode(parameters.application.clone()).unwrap_or_default();
                vec![$((stringify!($protocol), parameters.$protocol),)* $((stringify!($name), store.$store),)*]
            }

            /// Refuses values with which no cluster works, and which are mostly a mistaken unit. A cluster
            /// that already has such values is not held to this until it changes one.
            pub fn check_new(&self) -> Result<(), Flaw> {
                let findings = [
                    $((stringify!($protocol), self.$protocol.map(|amount| amount.check($protocol_least, $protocol_most))),)*
                    $((stringify!($name), self.$name.map(|amount| amount.check($least, ANY))),)*
                ];
                let flaw = findings.into_iter().find_map(|(name, finding)| Some((name.to_owned(), finding?.err()?)));
                flaw.map_or(Ok(()), Err)
            }
        }
    };
}

// Each with its unit, its least value and its greatest. The genesis has further rules.
settings!(
    protocol:
        pipeline: Count, 0, ANY;
        checkpoint_batches: Count, 4, ANY;
        checkpoint_bytes: Size, 1024, ANY;
        checkpoint_ms: Time, 100, DAY_MS;
        history_batches: Count, 0, ANY;
        history_bytes: Size, 0, ANY;
        history_ms: Time, 1, DAY_MS;
        heartbeat_ms: Time, 50, DAY_MS;
        view_timeout_ms: Time, 100, DAY_MS;
        clock_bound_ms: Time, 50, DAY_MS;
        sessions_per_client: Count, 1, ANY;
        session_idle_ms: Time, 1000, DAY_MS;
        checkpoint_witnesses: Count, 1, 2;
    => store:
        quota_bytes as quota_bytes: Size, 10_000;
        compact_after_ms as history_ms: Time, 100;
        compact_after_revisions as history_revisions: Count, 1;
        compact_grace_ms as grace_ms: Time, 1;
);

impl Settings {
    /// Reads `name=value` pairs. The last one of a name counts. `source` names them in errors.
    pub fn from_assignments(source: &str, assignments: &[String]) -> Result<Self, String> {
        let mut table = toml::Table::new();
        for assignment in assignments {
            let (name, value) =
                assignment.split_once('=').ok_or(format!("{source}: {assignment:?} is not NAME=NUMBER"))?;
            table.insert(name.into(), value.into());
        }
        let text = toml::to_string(&table).expect("the table holds only strings");
        // The reader of files suggests the nearest name. Its line number means nothing here.
        let without_line =
            |error: String| format!("{source}: {}", error.split_once(", key ").map_or(&*error, |(_, rest)| rest));
        let settings: Self = Document::from_text("", &text).parse().map_err(|error| without_line(error.to_string()))?;
        settings.check_new().map_err(|(name, message)| format!("{source}: `{name}`: {message}"))?;
        Ok(settings)
    }
}
