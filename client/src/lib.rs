//! The async Spider client and the etcd gateway.
