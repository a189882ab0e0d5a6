//! A replica's log and checkpointed state.
