//! Backups and restores. Their pods have no replica labels, so no Service or budget selects them.

use serde_json::{Value, json};

use super::pod::{self, Mount};
use super::secret::CLIENT_CONFIG;
use crate::api::{Backup, PodSettings, RestoreFrom};
use crate::names::{self, label};
use crate::platform::{Kind, Manifest, Owner};

pub const BACKUP_ROLE: &str = "backup";
pub const RESTORE_ROLE: &str = "restore";
const CLIENT_DIR: &str = "/etc/spider/client";
const BACKUP_DIR: &str = "/backups";

fn template(settings: &PodSettings, role: &str, secret: &str, claim: &str, rest: &[String]) -> Value {
    let config = format!("{CLIENT_DIR}/{CLIENT_CONFIG}");
    let arguments = [&[role.into(), "--config".into(), config], rest].concat();
    let mounts = vec![Mount::secret("client", CLIENT_DIR, secret), Mount::claim("backups", BACKUP_DIR, claim)];
    let mut spec = pod::spec(&PodSettings { resources: None, ..settings.clone() }, arguments, mounts);
    spec["restartPolicy"] = json!("OnFailure");
    json!({"metadata": {"labels": {"app.kubernetes.io/name": "spider", label::ROLE: role}}, "spec": spec})
}

/// Names the CronJob, and the Secret of its identity.
pub fn backup_name(owner: &Owner) -> String {
    names::unique(&format!("{}-backup", owner.name), &owner.to_string())
}

pub fn backup(owner: &Owner, settings: &PodSettings, backup: &Backup) -> Manifest {
    let name = backup_name(owner);
    let arguments = ["--keep".into(), backup.keep.to_string(), BACKUP_DIR.into()];
    let template = template(settings, BACKUP_ROLE, &name, &backup.claim_name, &arguments);
    let spec = json!({
        "schedule": backup.schedule,
        "concurrencyPolicy": "Forbid",
        "successfulJobsHistoryLimit": 1,
        // A Job that never ends would forbid every later one.
        "jobTemplate": {"spec": {"backoffLimit": 4, "activeDeadlineSeconds": 3600, "template": template}},
    });
    Manifest::new(owner, Kind::CronJob, &name, json!({"spec": spec})).label(label::ROLE, BACKUP_ROLE)
}

/// A Job's template is immutable, so another template makes another Job.
pub fn restore(owner: &Owner, settings: &PodSettings, from: &RestoreFrom) -> Manifest {
    let path = format!("{BACKUP_DIR}/{}", from.path.as_deref().unwrap_or_default().trim_start_matches('/'));
    let bump = from.bump_revision.map(|bump| format!("--bump-revision={bump}"));
    let arguments: Vec<_> = bump.into_iter().chain([path]).collect();
    let mut template = template(settings, RESTORE_ROLE, &names::admin(&owner.name), &from.claim_name, &arguments);
    template["spec"]["containers"][0]["volumeMounts"][1]["readOnly"] = json!(true);
    let name = names::unique(&format!("{}-restore", owner.name), &format!("{owner}/{template}"));
    Manifest::new(owner, Kind::Job, &name, json!({"spec": {"backoffLimit": i32::MAX, "template": template}}))
        .label(label::ROLE, RESTORE_ROLE)
}
