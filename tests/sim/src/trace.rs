//! Short descriptions, for traces and failure reports.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use prost::Message as _;
use spider_core::proto::{Batch, CheckpointClaim, Directory, Message, NewView, ReplicaStatus, Request, ViewChange};
use spider_core::proto::{Channel, channel, consensus, message};
use tracing::span::EnteredSpan;

const LONGEST: usize = 200;

/// A span costs time even if nobody prints it.
static IS_PRINTED: AtomicBool = AtomicBool::new(false);

pub fn at(time: Duration) -> Option<EnteredSpan> {
    IS_PRINTED.load(Ordering::Relaxed).then(|| tracing::info_span!("at", ms = time.as_millis() as u64).entered())
}

pub fn on(node: &str) -> Option<EnteredSpan> {
    IS_PRINTED.load(Ordering::Relaxed).then(|| tracing::info_span!("on", node).entered())
}

/// Prints what the simulator and the replicas log, each line with its simulated time and its machine.
pub fn print_trace(level: tracing::Level) {
    IS_PRINTED.store(true, Ordering::Relaxed);
    let format = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
    // It may be set up already, and the reader of a pipe may have seen enough.
    format.with_max_level(level).log_internal_errors(false).try_init().ok();
}

fn short(bytes: &[u8]) -> String {
    bytes.iter().rev().step_by(8).take(4).map(|byte| format!("{byte:02x}")).collect()
}

pub fn clipped(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").chars().take(LONGEST).collect()
}

pub fn describe(message: &Message) -> String {
    use message::Kind;
    match &message.kind {
        Some(Kind::Consensus(consensus)) => consensus.kind.as_ref().map_or_else(String::new, describe_consensus),
        Some(Kind::RequestChannel(channel)) => format!("request channel {}", describe_channel(channel)),
        Some(Kind::CommitChannel(channel)) => format!("commit channel {}", describe_channel(channel)),
        Some(Kind::Request(signed)) => {
            let request = Request::decode(signed.body.clone()).unwrap_or_default();
            format!(
                "request {}/{} {:?} at group {}",
                short(&request.session),
                request.counter,
                request.kind(),
                request.group
            )
        }
        Some(Kind::Reply(reply)) => {
            format!("reply {}/{} {}", short(&reply.session), reply.counter, clipped(&reply.outcome))
        }
        Some(Kind::Checkpoint(proof)) => {
            let CheckpointClaim { group, seq, digest, .. } =
                CheckpointClaim::decode(proof.body.clone()).unwrap_or_default();
            format!("checkpoint {seq} of group {group}, {}, {} signatures", short(&digest), proof.signatures.len())
        }
        Some(Kind::Directory(proof)) => {
            let version = Directory::decode(proof.body.clone()).unwrap_or_default().version;
            format!("directory {version}, {} signatures", proof.signatures.len())
        }
        Some(Kind::Chain(chain)) => format!("chain of {} handovers", chain.handovers.len()),
        Some(Kind::AskChunk(digest)) => format!("ask for chunk {}", short(digest)),
        Some(Kind::Chunk(chunk)) => {
            format!("chunk {}, {:?} bytes", short(&chunk.digest), chunk.data.as_ref().map(|data| data.len()))
        }
        Some(other) => clipped(other),
        None => "nothing".into(),
    }
}

fn describe_consensus(kind: &consensus::Kind) -> String {
    use consensus::Kind;
    let vote =
        |vote: &spider_core::proto::Vote| format!("view {} slot {} {}", vote.view, vote.seq, short(&vote.digest));
    match kind {
        Kind::Proposal(proposal) => {
            let entries = Batch::decode(proposal.batch.clone()).unwrap_or_default().entries.len();
            format!("proposal view {} slot {}, {entries} entries", proposal.view, proposal.seq)
        }
        Kind::Prepare(prepare) => format!("prepare {}", vote(&prepare.vote.clone().unwrap_or_default())),
        Kind::Commit(commit) => format!("commit {}", vote(commit)),
        Kind::FetchBatch(wanted) => format!("fetch batch {}", vote(wanted)),
        Kind::Follow(next) => format!("follow from slot {next}"),
        Kind::Feed(feed) => format!("feed of {} from slot {}, at {}", feed.batches.len(), feed.first, feed.delivered),
        Kind::Standing(standing) => format!("{standing:?}"),
        Kind::Decided(slot) => format!("decided slot {}", slot.seq),
        Kind::FetchedBatch(slot) => format!("fetched batch for slot {}", slot.seq),
        Kind::ViewChange(signed) => {
            let ViewChange { view, epoch, prepared, .. } = ViewChange::decode(signed.body.clone()).unwrap_or_default();
            format!("view change to {view}, epoch {epoch}, {} prepared", prepared.len())
        }
        Kind::NewView(signed) => format!("new view {}", NewView::decode(signed.body.clone()).unwrap_or_default().view),
    }
}

fn describe_channel(Channel { group, kind }: &Channel) -> String {
    use channel::Kind;
    let what = match kind {
        Some(Kind::Send(send)) => format!("send {}/{} from {}", short(&send.subchannel), send.position, send.start),
        Some(Kind::Skip(mark)) => format!("skip to {}/{}", short(&mark.subchannel), mark.position),
        Some(Kind::Move(to)) => format!("move to {}/{}, next {}", short(&to.subchannel), to.start, to.next),
        Some(Kind::Share(share)) => {
            format!("share {}/{}, retry {}", short(&share.subchannel), share.position, share.retry)
        }
        Some(Kind::Progress(progress)) => {
            format!("progress {:?}", progress.marks.iter().map(|mark| mark.position).collect::<Vec<_>>())
        }
        other => clipped(other),
    };
    format!("of group {group}: {what}")
}

pub fn summarise(status: &ReplicaStatus) -> String {
    let ReplicaStatus { seq, checkpoint_seq, serving, condition, era, .. } = status;
    let mut line = format!("era {era}, seq {seq}, checkpoint {checkpoint_seq}, serving {serving} {condition:?}");
    if let Some(agreement) = &status.agreement {
        let proven: Vec<_> = agreement.groups.iter().map(|group| group.proven).collect();
        line += &format!(
            ", view {} led by {:?}, history from {}, full {}, {} waiting, proven {proven:?}",
            agreement.view,
            agreement.leader,
            agreement.history_start,
            agreement.history_full,
            agreement.waiting_requests
        );
        if let Some(change) = &agreement.change {
            let ready: Vec<_> = change.readiness.iter().map(|readiness| readiness.seq).collect();
            let first = change.next.as_ref().map_or(0, |next| next.first_seq);
            line += &format!(", next era from {first}, ready at {ready:?} {:?}", agreement.unready);
        }
    }
    line
}
