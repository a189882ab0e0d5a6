//! Tests on real processes, disks and TLS. They share one binary, because each binary takes long to link.

mod harness;

mod backup;
mod clients;
mod crashes;
mod cut_off;
mod data;
mod dev;
mod disks;
mod etcd;
mod examples;
mod fixtures;
mod init;
mod measure;
mod monitoring;
mod pem;
mod regions;
mod slow_links;
mod status;
mod usage;
