//! Tests on real processes, disks and TLS. They share one binary, because each binary takes long to link.

mod harness;

mod audit;
mod backup;
mod clients;
mod crashes;
mod cut_off;
mod damage;
mod data;
mod dev;
mod disks;
mod era_files;
mod eras;
mod etcd;
mod examples;
mod faulty_leaders;
mod fixtures;
mod guarantees;
mod init;
mod levels;
mod measure;
mod measure_eras;
mod measure_faults;
mod monitoring;
mod pem;
mod regions;
mod remedies;
mod restore;
mod shortcuts;
mod slow_links;
mod status;
mod time;
mod upgrade;
mod usage;
