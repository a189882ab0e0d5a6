//! What a link has to know about a message.

use spider_proto::message::Kind;
use spider_proto::{Answer, Channel, Message, channel, consensus, entry, outcome};

/// What a message is about. Two of one size with the same subject are one message, sent twice.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Subject {
    kind: &'static str,
    name: Vec<u8>,
    numbers: [u64; 3],
    era: u64,
    bytes: usize,
}

/// Only for the kinds that can be large, and that the protocol repeats.
pub(super) fn subject(message: &Message, bytes: usize) -> Option<Subject> {
    use consensus::Kind as Consensus;
    let (kind, name, numbers): (_, &[u8], _) = match message.kind.as_ref()? {
        Kind::Request(signed) => ("request", &signed.signature, [0; 3]),
        Kind::Reply(reply) => ("reply", &reply.session, [reply.counter, 0, 0]),
        Kind::Query(query) => ("query", &[], [query.id, query.floor, query.digest_only.into()]),
        Kind::StrongQuery(strong) => {
            strong.query.as_ref().map(|query| ("query", &[][..], [query.id, query.floor, query.digest_only.into()]))?
        }
        Kind::Answer(answer) => ("answer", &[], [answer.id, revision_of(answer), 0]),
        Kind::Chunk(chunk) => ("chunk", &chunk.digest, [0; 3]),
        Kind::Chain(chain) => ("chain", &chain.handovers.last()?.signatures.first()?.value, [0; 3]),
        Kind::Piece(piece) => ("piece", &piece.digest, [piece.offset, 0, 0]),
        Kind::Directory(certificate) => ("directory", &certificate.signatures.first()?.value, [0; 3]),
        Kind::RequestChannel(inner) | Kind::CommitChannel(inner) => of_channel(inner)?,
        Kind::Order(entry) => match entry.kind.as_ref()? {
            entry::Kind::Request(signed) => ("order", &signed.signature, [0; 3]),
            _ => return None,
        },
        Kind::Consensus(inner) => match inner.kind.as_ref()? {
            Consensus::Proposal(proposal) => ("proposal", &proposal.signature, [0; 3]),
            Consensus::Decided(slot) => ("decided", &[], [slot.seq, 0, 0]),
            Consensus::Feed(feed) => ("feed", &[], [feed.first, 0, 0]),
            Consensus::FetchedBatch(slot) => ("fetched batch", &[], [slot.seq, 0, 0]),
            Consensus::ViewChange(signed) | Consensus::NewView(signed) => ("view", &signed.signature, [0; 3]),
            _ => return None,
        },
        _ => return None,
    };
    Some(Subject { kind, name: name.to_vec(), numbers, era: message.era, bytes })
}

/// A read that is pinned anew keeps its id. Otherwise a later answer is only a repetition.
fn revision_of(answer: &Answer) -> u64 {
    match answer.outcome.as_ref().and_then(|outcome| outcome.kind.as_ref()) {
        Some(outcome::Kind::Results(results)) if answer.id % 2 == 1 => results.revision,
        _ => 0,
    }
}

/// A link carries one channel each way, so the group says which.
fn of_channel(Channel { group, kind }: &Channel) -> Option<(&'static str, &[u8], [u64; 3])> {
    match kind.as_ref()? {
        channel::Kind::Send(send) => Some(("send", &send.subchannel, [*group, send.position, send.start])),
        channel::Kind::Progress(progress) => {
            progress.marks.first().map(|first| ("progress", &first.subchannel[..], [*group, first.position, 0]))
        }
        _ => None,
    }
}

/// Whether progress depends on this message getting past requests, batches and chunks.
pub(super) fn is_control(message: &Message) -> bool {
    use {channel::Kind as Channel, consensus::Kind as Consensus};
    match &message.kind {
        Some(Kind::Consensus(inner)) => !matches!(
            inner.kind,
            Some(Consensus::Proposal(_) | Consensus::Decided(_) | Consensus::FetchedBatch(_) | Consensus::Feed(_))
        ),
        // A `Progress` that overtook its certificates would make a good collector look as if it withheld them.
        Some(Kind::RequestChannel(inner) | Kind::CommitChannel(inner)) => {
            !matches!(inner.kind, Some(Channel::Send(_) | Channel::Progress(_)))
        }
        Some(Kind::Order(entry)) => !matches!(entry.kind, Some(entry::Kind::Request(_))),
        Some(
            Kind::Request(_)
            | Kind::Reply(_)
            | Kind::Query(_)
            | Kind::StrongQuery(_)
            | Kind::Answer(_)
            | Kind::Chunk(_)
            | Kind::Piece(_),
        ) => false,
        _ => true,
    }
}
