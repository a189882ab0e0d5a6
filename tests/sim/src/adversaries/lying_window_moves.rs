//! A replica that tries to move channel windows past messages that are still needed, or to hold them back.

use spider_core::node::Peer;
use spider_core::proto::channel::Kind;
use spider_core::proto::{Mark, Message};

use super::forgery::channel_mut;
use super::{Adversary, Context};

pub struct LyingWindowMoves;

impl Adversary for LyingWindowMoves {
    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        let mut bend = |position: &mut u64| *position = cx.dice.pick(&[0, *position + 2, *position + 1000, u64::MAX]);
        let Some(kind) = channel_mut(&mut message) else { return cx.send(to, message) };
        match kind {
            Kind::Move(request) => [&mut request.start, &mut request.next].into_iter().for_each(bend),
            Kind::Skip(mark) => bend(&mut mark.position),
            Kind::Progress(progress) => progress.marks.iter_mut().for_each(|mark| bend(&mut mark.position)),
            Kind::Send(send) if send.position % 2 == 0 => bend(&mut send.start),
            Kind::Send(send) => *kind = Kind::Skip(Mark { subchannel: send.subchannel.clone(), position: u64::MAX }),
            Kind::Share(_) | Kind::Select(_) | Kind::Want(_) => return cx.send(to, message),
        }
        cx.lie(to, message);
    }
}
