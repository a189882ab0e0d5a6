//! The spider command.
