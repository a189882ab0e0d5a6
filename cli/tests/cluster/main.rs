//! Tests on real processes, disks and TLS. They share one binary, because each binary takes long to link.

mod harness;

mod data;
