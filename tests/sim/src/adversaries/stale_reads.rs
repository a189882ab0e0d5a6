//! A replica that works for strong reads of the past. In the agreement group it reports falsely how far it has voted. In
//! an execution group it names an old revision, and then answers truly for whichever the client pins.

use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Answer, Message, Outcome, Reach, outcome};

use super::{Adversary, Context};

pub struct StaleReads {
    pub report: u64,
}

impl Adversary for StaleReads {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        let Some(Kind::AskReach(question)) = message.kind else { return true };
        // For the next question too, in case a report counts before that has left.
        for question in [question, Reach { question: question.question.wrapping_add(1), ..question }] {
            cx.lie(from, Message { era: message.era, ..Kind::Reach(Reach { seq: self.report, ..question }).into() });
        }
        false
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        match &mut message.kind {
            Some(Kind::Answer(Answer {
                id,
                outcome: Some(Outcome { kind: Some(outcome::Kind::Results(results)) }),
                ..
            })) if *id % 2 == 0 => {
                results.revision = results.revision.saturating_sub(1);
                cx.lie(to, message);
            }
            _ => cx.send(to, message),
        }
    }
}
