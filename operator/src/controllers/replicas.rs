//! Runs one incarnation, of either kind of group.

use kube::runtime::events::EventType;
use serde_json::json;
use spider_client::Bytes;
use spider_client::proto::Member;

use super::Pass;
use super::resource::announce;
use crate::conditions::{AVAILABLE, Conditions, EXPOSED, Problem, Result, STORAGE_SIZED, ZONE_TOLERANT, is_progress};
use crate::health::{Replica, Revision, State};
use crate::platform::{Child, Kind, Writer};
use crate::registry::Command;
use crate::resources::{Incarnation, budget, config, service, statefulset, volume};
use crate::{exposure, names, rollout, zones};

pub struct Running<'a> {
    pub incarnation: &'a Incarnation<'a>,
    replicas: Vec<Replica<'a>>,
    services: Vec<Child>,
    storage: Result,
}

/// A replica's entry in the registry, before it has an external address.
pub fn member(incarnation: &Incarnation, replica: &str, key: Bytes) -> Member {
    Member {
        name: replica.into(),
        key,
        region: incarnation.site.spec.region.clone(),
        address: names::internal_address(replica, &incarnation.owner.namespace),
        external_address: String::new(),
    }
}

/// Applies everything but the keys.
pub async fn run<'a, 'p: 'a>(pass: &Pass<'p>, incarnation: &'a Incarnation<'a>) -> Result<Running<'a>> {
    let writer = &pass.writer(incarnation.owner);
    let (children, have_zones) = (pass.children, pass.context.nodes.have_zones());
    writer.apply(budget::budget(incarnation)).await?;
    let apply = |(index, name): (usize, String)| async move {
        let service = writer.apply(service::of_replica(incarnation, &name)).await?;
        writer.apply(config::config_map(incarnation, &name)).await?;
        let claim = writer.keep_data(volume::claim(incarnation, &name), incarnation.storage.retention).await?;
        let set = writer.apply(statefulset::statefulset(incarnation, index, have_zones)).await?;
        let replica = Replica::new(&set, &claim, children.get(Kind::Pod, &names::pod(&name)));
        Ok::<_, Problem>((replica, service, grow(writer, &claim, &incarnation.storage.size).await))
    };
    let mut running = Running { incarnation, replicas: Vec::new(), services: Vec::new(), storage: Ok(()) };
    for applied in futures::future::join_all(incarnation.replicas().into_iter().enumerate().map(apply)).await {
        let (replica, service, storage) = applied?;
        running.replicas.push(replica);
        running.services.push(service);
        running.storage = running.storage.and(storage);
    }
    Ok(running)
}

async fn grow(writer: &Writer<'_>, claim: &Child, size: &str) -> Result {
    let (name, wanted) = (claim.name(), volume::bytes(size));
    let asked = claim.text("/spec/resources/requests/storage").unwrap_or_default();
    if volume::bytes(asked) > wanted {
        let message = format!("claim {name} has {asked}, and a volume cannot shrink; set storage.size back to that");
        return Err(Problem::new("CannotShrink", message));
    }
    if claim.text("/status/phase") != Some("Bound") {
        let message = format!("claim {name} has no volume; if that lasts, see kubectl describe pvc {name}");
        return Err(Problem::new("Waiting", message));
    }
    if volume::bytes(asked) < wanted {
        let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
        let refused = |problem: Problem| format!("claim {name} cannot grow to {size}: {}", problem.message);
        writer.patch(claim, patch).await.map_err(|problem| Problem::new("CannotGrow", refused(problem)))?;
    }
    if claim.text("/status/capacity/storage").and_then(volume::bytes) < wanted {
        return Err(Problem::new("Growing", format!("claim {name} is growing to {size}")));
    }
    Ok(())
}

impl Running<'_> {
    pub fn ready(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.is_ready()).count()
    }

    fn all_ready(&self) -> bool {
        self.ready() == self.replicas.len()
    }

    pub fn has_quorum(&self) -> bool {
        self.ready() + self.incarnation.faults() >= self.replicas.len()
    }

    fn outdated(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.revision != Revision::Current).count()
    }

    /// Evicts at most one outdated pod: a broken one, or if `healthy_too` and it is this group's turn, a healthy one.
    pub async fn roll(&self, pass: &mut Pass<'_>, healthy_too: bool) -> Result {
        let group = self.incarnation.group;
        let our_turn = healthy_too && self.outdated() > 0 && *pass.rolling.get_or_insert(group.into()) == group;
        let mut next = rollout::broken(&self.replicas, self.incarnation.faults());
        if next.is_none() && our_turn && self.all_ready() {
            // A pod stays ready for a while after its process hangs or its node is lost, so ask the replicas too.
            let mut leader = None;
            for replica in &self.replicas {
                let Some(word) = pass.admin.own_word(&replica.name).await.filter(|word| word.caught_up) else {
                    let message = format!("the update waits for {} to answer and to catch up", replica.name);
                    return Err(Problem::new("Updating", message));
                };
                leader = leader.or(word.agreement.as_ref().map(|agreement| agreement.leader.clone()));
            }
            // A restart forgets the writes since the last checkpoint, which only the agreement group can send again.
            if !self.incarnation.is_agreement() {
                pass.admin.forget();
                pass.admin.registry().await?;
            }
            next = rollout::healthy(&self.replicas, leader.as_deref());
        }
        let owner = self.incarnation.owner;
        if let Some(pod) = next.and_then(|replica| replica.pod)
            && pass.writer(owner).evict(pod).await?
        {
            let note = format!("evicted pod {} to update it", pod.name());
            announce(pass.context, owner, EventType::Normal, "Evicted", note).await;
        }
        Ok(())
    }

    /// Sets the conditions that describe the pods and volumes, and says whether all are ready and current.
    pub async fn judge(&self, pass: &mut Pass<'_>, conditions: &mut Conditions) -> Result<String> {
        let (size, nodes) = (self.replicas.len(), &pass.context.nodes);
        let zones: Vec<_> = self.replicas.iter().map(|replica| nodes.zone(replica.node()?)).collect();
        conditions.set(ZONE_TOLERANT, zones::tolerance(self.incarnation, &zones, nodes.have_zones()));
        let sized = |()| format!("every volume has at least {}", self.incarnation.storage.size);
        conditions.set(STORAGE_SIZED, self.storage.clone().map(sized));

        let mut problems = Vec::new();
        for replica in &self.replicas {
            if replica.pod.is_none()
                && let Some(cause) = pass.writer(self.incarnation.owner).pod_refusal(&replica.name).await?
            {
                problems.push(Problem::new("PodRefused", cause));
            }
            let word = if replica.state == State::Behind { pass.admin.own_word(&replica.name).await } else { None };
            problems.extend(replica.problem(word.map(|word| word.condition.as_str())));
        }
        let count = format!("{} of {size} replicas are ready", self.ready());
        let waiting_for = pass.rolling.as_ref().filter(|group| *group != self.incarnation.group);
        let existing = |replica: &&Replica| replica.pod.is_some() && replica.revision != Revision::Current;
        let to_update = self.replicas.iter().filter(existing).count();
        let finding = match problems.into_iter().min_by_key(|problem| is_progress(problem.reason)) {
            Some(Problem { reason, message }) => {
                let reason = if to_update > 0 && is_progress(reason) { "Updating" } else { reason };
                Err(Problem::new(reason, format!("{count}: {message}")))
            }
            None if to_update > 0 => {
                let after = waiting_for.map(|group| format!(", after group {group}")).unwrap_or_default();
                Err(Problem::new("Updating", format!("{to_update} of {size} replicas are to be updated{after}")))
            }
            None => Ok(count),
        };
        let needed = size - self.incarnation.faults();
        let available = Ok(format!("at least {needed} of {size} replicas are ready, so the group serves"));
        conditions.set(AVAILABLE, if self.has_quorum() { available } else { finding.clone() });
        finding
    }

    /// Brings the registry's addresses up to date, and gives the members as they then are.
    pub async fn publish_addresses(
        &self,
        pass: &mut Pass<'_>,
        mut members: Vec<Member>,
        conditions: &mut Conditions,
    ) -> Result<Vec<Member>> {
        let expose = self.incarnation.site.spec.expose.as_ref();
        let mut exposed = Ok("every replica has an address for other regions".to_owned());
        for ((replica, service), known) in self.replicas.iter().zip(&self.services).zip(&mut members) {
            let mut wanted = member(self.incarnation, &replica.name, known.key.clone());
            let node = replica.node().and_then(|node| pass.context.nodes.address(node));
            match expose.map(|expose| exposure::external_address(expose, service, node)) {
                None => {}
                Some(Ok(address)) => wanted.external_address = address,
                Some(Err(problem)) => {
                    // The last address stands while a pod is between nodes.
                    wanted.external_address = known.external_address.clone();
                    exposed = exposed.and(Err(problem));
                }
            }
            if wanted != *known {
                pass.admin.submit(Command::SetAddress(wanted.clone())).await?;
                *known = wanted;
            }
        }
        if expose.is_some() {
            conditions.set(EXPOSED, exposed);
        }
        Ok(members)
    }
}
