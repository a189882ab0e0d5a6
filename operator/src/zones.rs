//! What the loss of a zone would cost.

use crate::conditions::{Problem, Result};
use crate::resources::Incarnation;

/// `zones` has each replica's zone, where it is scheduled on a node that has one.
pub fn tolerance(incarnation: &Incarnation, zones: &[Option<String>], nodes_have_zones: bool) -> Result<String> {
    let (size, faults, needed) = (zones.len(), incarnation.faults(), incarnation.zones_needed());
    if !nodes_have_zones {
        let message = "no node has the label topology.kubernetes.io/zone, so replicas are only spread over hosts \
                       where possible, and one failure may stop the group";
        return Err(Problem::new("NoZoneLabels", message));
    }
    let count = |zone: &&String| zones.iter().flatten().filter(|other| other == zone).count();
    if let Some(fullest) = zones.iter().flatten().max_by_key(count).filter(|zone| count(zone) > faults) {
        let cost = match (incarnation.is_agreement(), incarnation.site.genesis.hosts_application()) {
            (true, true) => "all writes and strong reads would stop",
            (true, false) => "writes and strong reads would stop in every region",
            (false, _) => "this group would stop serving",
        };
        let message = format!(
            "zone {fullest} holds {} of {size} replicas and the group tolerates the loss of {faults}: without that \
             zone, {cost} until it is back; offer {needed} zones, and then move each surplus replica by deleting \
             its volume claim, one at a time",
            count(&fullest)
        );
        return Err(Problem::new("TooFewZones", message));
    }
    match zones.iter().filter(|zone| zone.is_none()).count() {
        0 => Ok(format!("no zone holds more than {faults} of the {size} replicas")),
        unplaced => Err(Problem::new("Waiting", format!("{unplaced} of {size} replicas are in no zone yet"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures;

    #[test]
    fn k8_the_cost_of_too_few_zones_is_told() {
        let (site, owner) = (fixtures::site("{region: virginia}"), fixtures::owner());
        let judge = |zones: &str, labelled| {
            let zones: Vec<_> = zones.chars().map(|zone| (zone != '-').then(|| zone.to_string())).collect();
            tolerance(&Incarnation::agreement(&site, &owner), &zones, labelled)
        };
        assert!(judge("abcd", true).is_ok());
        let message = judge("abcb", true).unwrap_err().message;
        assert!(message.contains("zone b holds 2 of 4") && message.contains("offer 4 zones"), "{message}");
        assert_eq!(judge("abc-", true).unwrap_err().reason, "Waiting");
        assert_eq!(judge("----", false).unwrap_err().reason, "NoZoneLabels");
    }
}
