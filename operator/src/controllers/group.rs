//! The ExecutionGroup controller. [`crate::succession`] has its rules.

use std::time::Duration;

use spider_client::proto::Group;

use super::resource::{Report, Resource};
use super::{Context, Pass, WHILE_STUCK, backup, finalizer, founding, membership, replicas};
use crate::api::{AGREEMENT, GroupSpec, GroupStatus, Retention};
use crate::conditions::{AVAILABLE, Problem, REGISTERED, Result, is_progress};
use crate::names::{annotation, label};
use crate::platform::{Child, Children, Kind, Owner, Writer};
use crate::resources::{Incarnation, Shape, service};
use crate::succession::{self, Held, Standing, View};

pub async fn reconcile(
    context: &Context,
    children: &Children,
    pass: &mut Result<Pass<'_>>,
    group: &Resource<GroupSpec>,
    abandoned: bool,
) -> Duration {
    let (owner, mut report) = (&group.owner, group.report::<GroupStatus>());
    let pass = match &group.spec {
        Ok(spec) if spec.paused => Err(Problem::new("Paused", "spec.paused is set, so the operator changes nothing")),
        _ => pass.as_mut().map_err(|problem| problem.clone()),
    };
    report.status.selector = Some(format!("{}={},{}={}", label::CLUSTER, owner.cluster, label::GROUP, owner.name));
    let ready = if group.is_deleted() {
        let deregister = async { membership::deregister(pass?, owner).await };
        let finished = async {
            finalizer::settle(&group.object, abandoned, deregister).await?;
            let discards = group.spec.as_ref().is_ok_and(|spec| spec.storage.retention == Retention::Delete);
            if discards && !orphans_its_children(group, children) {
                Writer { client: &context.client, owner, children }.discard_data().await?;
            }
            finalizer::release(&context.client, &group.object).await
        };
        match finished.await {
            Ok(()) => return WHILE_STUCK,
            Err(problem) => Err(problem),
        }
    } else {
        async { run(pass?, group, &mut report).await }.await
    };
    report.publish(context, group, ready).await
}

/// The garbage collector removes its finalizer once it has removed the children's references.
fn orphans_its_children(group: &Resource<GroupSpec>, children: &Children) -> bool {
    let is_orphan = |child: &Child| child.kind == Kind::StatefulSet && !child.is_owned_by(&group.owner);
    group.object.has_finalizer("orphan") || children.of(&group.owner).any(is_orphan)
}

async fn run(pass: &mut Pass<'_>, group: &Resource<GroupSpec>, report: &mut Report<GroupStatus>) -> Result<String> {
    let (owner, spec) = (&group.owner, group.spec.as_ref().map_err(Clone::clone)?);
    let (site, shape) = (pass.site.clone(), Shape::of_group(spec));
    validate(pass, owner)?;
    finalizer::hold(&pass.context.client, &group.object).await?;
    pass.writer(owner).apply(service::of_group(owner)).await?;

    let (view, confirmed) = membership::look(pass, owner).await;
    let target = succession::target(&view.held, &shape);
    let number = target.map_or(view.next_number, |target| target.number);
    // While the registry cannot be read, what runs is kept running and nothing else starts.
    let runs = |held: &&Held| match (&confirmed, held.standing) {
        (Err(_), _) => held.in_use,
        (_, Standing::Joining) => held.number == number,
        (_, standing) => standing == Standing::Active,
    };
    let serving = view.held.iter().find(|held| held.standing == Standing::Active).map(|held| held.number);
    let mut pods = Err(Problem::new("Joining", format!("incarnation {number} is being added")));
    for held in view.held.iter().filter(runs) {
        let incarnation = Incarnation::of_group(&site, owner, spec, held.number, held.shape.clone());
        let entry = view.registered(held.number).filter(|_| confirmed.is_ok());
        let reported = (held.number == serving.unwrap_or(number)).then_some(&mut *report);
        let finding = match require_data(pass, &incarnation, &view) {
            Ok(()) => tend(pass, &incarnation, entry, held.number == number, reported).await,
            Err(problem) => Err(problem),
        };
        // Trouble with another incarnation stops nothing, since the target may be the way out of it.
        if held.number == number {
            pods = finding;
        }
    }
    backup::reconcile(pass, owner, spec.backup.as_ref(), &site.pod_settings(&spec.pods), &mut report.conditions).await;
    let standing = confirmed.clone().and_then(|()| view.judge(number, &site));
    report.conditions.set(REGISTERED, standing.clone());
    confirmed?;
    if serving.is_none() {
        report.status.replicas = Some(0);
        report.conditions.set(AVAILABLE, standing.clone());
    }

    let retiring = membership::retire(pass, owner, &view, number, pods.is_ok() && standing.is_ok()).await?;
    if target.is_none_or(|target| target.standing == Standing::Unregistered) {
        membership::add(pass, Incarnation::of_group(&site, owner, spec, number, shape), &view).await?;
    }
    let retired =
        if retiring { Err(Problem::new("Resizing", "the previous incarnation is being removed")) } else { Ok(()) };
    let problems = [pods.as_ref().err(), standing.as_ref().err(), retired.as_ref().err()];
    match problems.into_iter().flatten().min_by_key(|problem| is_progress(problem.reason)) {
        Some(problem) if retiring && is_progress(problem.reason) => Err(Problem::new("Resizing", &problem.message)),
        Some(problem) => Err(problem.clone()),
        None => pods,
    }
}

fn validate(pass: &Pass<'_>, owner: &Owner) -> Result {
    if pass.site.genesis.hosts_application() || owner.name == AGREEMENT {
        let message = format!("the agreement group of {} holds the data itself; delete this group", owner.cluster);
        return Err(Problem::new("NoExecutionGroups", message));
    }
    pass.children.require_collected(owner)?;
    let id = pass.site.genesis.cluster_id().to_string();
    let mut sets = pass.children.of(owner).filter(|child| child.kind == Kind::StatefulSet);
    if sets.any(|set| set.annotation(annotation::CLUSTER_ID) != Some(&id)) {
        let message = format!(
            "the replicas belong to an earlier cluster named {}, and keep running; to join the present one, delete \
             this ExecutionGroup and create it again",
            owner.cluster
        );
        return Err(Problem::new("OtherCluster", message));
    }
    Ok(())
}

/// Replicas on empty volumes would wait for good for a checkpoint that nobody has.
fn require_data(pass: &Pass<'_>, incarnation: &Incarnation<'_>, view: &View) -> Result {
    let has_claim = |name: &String| pass.children.get(Kind::PersistentVolumeClaim, name).is_some();
    if incarnation.replicas().iter().any(has_claim) || !view.holds_only_copy(incarnation.number) {
        return Ok(());
    }
    let message = format!(
        "all the group's volume claims are gone, and no other group has the data; bring the claims back, or {}",
        founding::how_to_start_anew(&incarnation.owner.cluster)
    );
    Err(Problem::new("VolumesLost", message))
}

/// Runs one incarnation, and says whether all its replicas are ready. The one that serves fills in `report`.
async fn tend(
    pass: &mut Pass<'_>,
    incarnation: &Incarnation<'_>,
    entry: Option<&Group>,
    is_target: bool,
    report: Option<&mut Report<GroupStatus>>,
) -> Result<String> {
    if let Some(name) = incarnation.replicas().iter().find(|name| pass.children.get(Kind::Secret, name).is_none()) {
        let message = format!(
            "Secret {name} is missing, and keys are never made anew over old data; restore it, or change \
             spec.keyGeneration to copy the data from a running group to new replicas"
        );
        return Err(Problem::new("KeysMissing", message));
    }
    membership::keys(pass, incarnation).await?;
    let running = replicas::run(pass, incarnation).await?;
    let rolled = running.roll(pass, is_target).await;
    let mut unreported = Default::default();
    let conditions = match report {
        Some(report) => {
            report.status.incarnation = Some(incarnation.number as i64);
            report.status.replicas = Some(incarnation.shape.replicas as i32);
            report.status.ready_replicas = Some(running.ready() as i32);
            &mut report.conditions
        }
        None => &mut unreported,
    };
    let finding = rolled.and(running.judge(pass, conditions).await);
    if let Some(group) = entry {
        running.publish_addresses(pass, group.members.clone(), conditions).await?;
        if !group.active && running.has_quorum() {
            pass.admin.forget();
        }
    }
    finding
}
