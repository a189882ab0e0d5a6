//! Keys, config files and gRPC links over mutual TLS.
