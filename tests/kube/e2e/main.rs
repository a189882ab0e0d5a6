//! Spider on real Kubernetes, driven with kubectl and helm as a user would. `tests/kube/run` runs these.
//!
//! They use `KUBECONFIG`, so they run on other throwaway clusters too, such as kind's: the current context needs four
//! zones, the context `tokyo` three, and both the images that `prepare` loads. Some delete Spider's CRDs. Those that
//! unplug something need the clusters of `tests/kube/cluster`.

mod admission;
mod backups;
mod deletion;
mod harness;
mod install;
mod load;
mod operator;
mod recovery;
mod regions;
mod rollout;
mod scaling;
mod troubles;
