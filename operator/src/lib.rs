//! Runs Spider on Kubernetes.
