//! Spider's built-in application: a revisioned key-value store.
