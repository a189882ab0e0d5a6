//! The sizes that every replica and client enforces. `docs/guarantees.md` lists them for users.

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

/// 1.5 MiB as in etcd, and room for the application's framing.
pub const MAX_OPERATION_BYTES: usize = 3 * MIB / 2 + 4 * KIB;
/// The operations of one request or weak read, together.
pub const MAX_REQUEST_BYTES: usize = MAX_OPERATION_BYTES;
pub const MAX_REQUEST_OPERATIONS: usize = 1024;
/// A request as it travels, with its framing and signature.
pub const MAX_SIGNED_REQUEST_BYTES: usize = MAX_REQUEST_BYTES + 8 * KIB;
pub const MAX_COMMAND_BYTES: usize = 32 * KIB;

pub const MAX_BATCH_BYTES: usize = 2 * MIB;
pub const MAX_BATCH_ENTRIES: usize = 256;
/// A batch with its verdicts and, in a reset, the whole registry.
pub const MAX_EXECUTE_BYTES: usize = MAX_BATCH_BYTES + MAX_REGISTRY_BYTES + MIB / 2;
/// Any one message on a link.
pub const MAX_MESSAGE_BYTES: usize = 6 * MIB;
/// Any one message from a client.
pub const MAX_CLIENT_MESSAGE_BYTES: usize = MAX_SIGNED_REQUEST_BYTES + KIB;

/// What the results of one write request should add up to. They are kept in the reply cache.
pub const WRITE_RESULT_BUDGET: usize = 256 * KIB;
/// What the results of one read request should add up to.
pub const READ_RESULT_BUDGET: usize = MIB;

/// All clients' entries together.
pub const MAX_REGISTRY_BYTES: usize = MIB;
pub const MAX_GROUPS: usize = 64;
pub const MAX_FAULTS: usize = 10;
pub const MAX_NAME_BYTES: usize = 512;
