//! Runs one Spider replica.
