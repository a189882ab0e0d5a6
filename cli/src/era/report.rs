//! What `spider era` shows. It orders nothing, so any client can ask, also while writes stand still.

use serde_json::{Map, json};
use spider_client::Status;

use super::Change;
use crate::deployment::Settings;
use crate::failure::Result;
use crate::output::{Format, printable, table};

pub fn print(status: &Status, format: Format) -> Result<()> {
    let (genesis, change) = (&status.genesis, Change::of(status));
    let seats = || status.agreement.iter().map(|report| &report.member).zip(genesis.founders());
    let rows = seats().map(|(member, founder)| {
        let name = printable(&member.name) + if founder.heavy { " (heavy)" } else { "" };
        [name, printable(&member.region), printable(&member.address), format!("{:.12}", hex::encode(&member.key))]
    });
    let parameters = Settings::list(genesis.parameters());
    let values = parameters
        .iter()
        .map(|(name, value)| [name.to_string(), if *value == 0 { "default".into() } else { value.to_string() }]);
    let mut text = format!(
        "The cluster is in era {}, with f = {}.\n\n{}\n\n{}",
        genesis.era(),
        genesis.faults(),
        table(["MEMBER", "REGION", "ADDRESS", "KEY"], rows),
        table(["PARAMETER", "VALUE"], values)
    );
    if let Some(Change { era, sealed, members }) = &change {
        let rows = members.iter().map(|member| {
            let (kind, state) =
                (if member.new { "new" } else { "stays" }, member.obstacle.as_deref().unwrap_or("ready"));
            [&*member.name, kind, &*member.address, state].map(String::from)
        });
        let stage = if *sealed { "is about to begin" } else { "is proposed; `spider era cancel` takes it back" };
        text += &format!("\n\nEra {era} {stage}.\n\n{}", table(["MEMBER", "KIND", "ADDRESS", "STATE"], rows));
    }
    let members = seats().map(|(member, founder)| {
        json!({
            "name": member.name, "key": hex::encode(&member.key), "region": member.region, "address": member.address,
            "heavy": founder.heavy,
        })
    });
    let parameters: Map<_, _> =
        parameters.into_iter().map(|(name, value)| (name.into(), Some(value).filter(|it| *it > 0).into())).collect();
    let json = json!({
        "era": genesis.era(), "faults_tolerated": genesis.faults(), "members": members.collect::<Vec<_>>(),
        "parameters": parameters, "proposal": change,
    });
    format.print(text, &json)
}
