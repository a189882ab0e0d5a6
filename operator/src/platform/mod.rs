//! Reading and writing Kubernetes objects.

mod children;
mod kind;
mod manifest;
mod nodes;
mod writer;

pub use children::{Child, Children};
pub use kind::Kind;
pub use manifest::{Manifest, Owner};
pub use nodes::Nodes;
pub use writer::Writer;
