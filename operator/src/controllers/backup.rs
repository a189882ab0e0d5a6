//! Scheduled backups.

use spider_client::proto::Rights;

use super::{Pass, identity};
use crate::api::{Backup, PodSettings};
use crate::conditions::{BACKED_UP, Conditions, Problem, Result};
use crate::names::label;
use crate::platform::{Child, Kind, Owner};
use crate::resources::{job, secret};

/// Applications' names have two slashes, and this has three.
fn registry_name(region: &str, owner: &Owner) -> String {
    format!("{region}/{}/{}/{}", owner.namespace, owner.name, job::backup_name(owner))
}

/// A backup that fails has its own condition, and does not make the group unready.
pub async fn reconcile(
    pass: &mut Pass<'_>,
    owner: &Owner,
    backup: Option<&Backup>,
    pods: &PodSettings,
    conditions: &mut Conditions,
) {
    match backup {
        Some(backup) => conditions.set(BACKED_UP, schedule(pass, owner, backup, pods).await),
        None => stop(pass, owner).await.unwrap_or_else(|problem| conditions.set(BACKED_UP, Err(problem))),
    }
}

async fn schedule(pass: &mut Pass<'_>, owner: &Owner, backup: &Backup, pods: &PodSettings) -> Result<String> {
    let (writer, region) = (pass.writer(owner), pass.site.spec.region.clone());
    let kept = identity::own_key(pass, owner).await?;
    let rights = Rights { access: identity::all_keys(false), ..Rights::default() };
    let key =
        identity::register(pass, owner, &kept, identity::entry(registry_name(&region, owner), &region, rights)).await?;
    let config = secret::client_config(owner, &job::backup_name(owner), &pass.site.client_config(key));
    writer.apply(config.label(label::ROLE, job::BACKUP_ROLE)).await?;
    let cron_job = writer.apply(job::backup(owner, pods, backup)).await?;
    if writer.read(Kind::PersistentVolumeClaim, &backup.claim_name).await?.is_none() {
        let message = format!("there is no PersistentVolumeClaim {} for the backups; create it", backup.claim_name);
        return Err(Problem::new("ClaimMissing", message));
    }
    last_run(&cron_job)
}

fn last_run(cron_job: &Child) -> Result<String> {
    let (due, succeeded) = (cron_job.text("/status/lastScheduleTime"), cron_job.text("/status/lastSuccessfulTime"));
    // Times in this form sort as text.
    if let Some(due) = due.filter(|_| due > succeeded && cron_job.list("/status/active").is_empty()) {
        let message = format!("the backup due at {due} failed; see kubectl describe cronjob {}", cron_job.name());
        return Err(Problem::new("BackupFailed", message));
    }
    let none_yet = || Problem::new("Waiting", "no backup has finished yet");
    succeeded.map(|time| format!("the last backup finished at {time}")).ok_or_else(none_yet)
}

/// Revokes the identity, and then deletes the CronJob and the key. The backups stay.
pub async fn stop(pass: &mut Pass<'_>, owner: &Owner) -> Result {
    let (writer, region) = (pass.writer(owner), pass.site.spec.region.clone());
    if writer.children.in_role(owner, identity::KEY_ROLE).next().is_some() {
        identity::deregister(pass, registry_name(&region, owner), &region).await?;
    }
    writer.prune(job::BACKUP_ROLE, None).await?;
    writer.prune(identity::KEY_ROLE, None).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::yaml;

    #[test]
    fn a_run_that_ended_without_success_is_a_failure() {
        let judge = |status: &str| {
            let body = yaml(&format!("status: {{{status}}}"));
            last_run(&Child { kind: Kind::CronJob, meta: Default::default(), body }).err().map(|problem| problem.reason)
        };
        assert_eq!(judge(""), Some("Waiting"));
        assert_eq!(judge("lastScheduleTime: T2"), Some("BackupFailed"));
        assert_eq!(judge("lastScheduleTime: T2, lastSuccessfulTime: T1"), Some("BackupFailed"));
        assert_eq!(judge("lastScheduleTime: T2, lastSuccessfulTime: T1, active: [{}]"), None);
        assert_eq!(judge("lastScheduleTime: T2, lastSuccessfulTime: T3"), None);
    }
}
