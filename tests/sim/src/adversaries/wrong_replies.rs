//! A replica that tells clients wrong results, in step with its accomplices, and before the correct ones can answer.

use bytes::Bytes;
use prost::Message as _;
use spider_core::node::Peer;
use spider_core::proto::message::Kind;
use spider_core::proto::{Answer, Message, Outcome, Refusal, RefusalCode, Reply, Request, Results, Welcome, outcome};

use super::forgery::shared_choice;
use super::{Adversary, Context};

pub struct WrongReplies;

fn falsify(outcome: &mut Option<Outcome>, choice: u64) {
    let Some(Outcome { kind: Some(outcome::Kind::Results(results)) }) = outcome else {
        return *outcome = Some(Results::default().into());
    };
    match choice % 5 {
        0 => results.revision = u64::MAX,
        1 => results.revision = results.revision.saturating_sub(1),
        2 => results.results.fill(Bytes::from_static(b"forged")),
        3 => *outcome = None,
        _ => *outcome = Some(refusal(choice / 5)),
    }
}

fn refusal(choice: u64) -> Outcome {
    Refusal::new(RefusalCode::try_from((choice % 12) as i32).unwrap_or_default(), "forged").into()
}

impl Adversary for WrongReplies {
    fn admit(&mut self, cx: &mut Context<'_>, from: Peer, message: &Message) -> bool {
        if let (Peer::Client { .. }, Some(Kind::Request(signed))) = (from, &message.kind)
            && let Ok(Request { session, counter, .. }) = Request::decode(signed.body.clone())
            && counter % 2 == 0
        {
            let reply = Reply { session, counter, outcome: Some(refusal(counter)) };
            // Twice, in case copies are not counted by key.
            cx.lie(from, Kind::Reply(reply.clone()));
            cx.lie(from, Kind::Reply(reply));
        }
        true
    }

    fn relay(&mut self, cx: &mut Context<'_>, to: Peer, mut message: Message) {
        match &mut message.kind {
            Some(Kind::Reply(Reply { session, counter, outcome })) => {
                falsify(outcome, shared_choice((session, counter)))
            }
            Some(Kind::Answer(Answer { id, outcome, time_ms, .. })) => {
                falsify(outcome, shared_choice(id));
                *time_ms = u64::MAX;
            }
            Some(Kind::Welcome(welcome)) => {
                let number = cx.dice.pick(&[0, u64::MAX]);
                let refusal = cx.dice.percent(50).then(|| Refusal::new(RefusalCode::RevokedClient, "forged"));
                *welcome = Welcome { seq: number, session_floor: number, refusal, still_ms: number };
            }
            _ => return cx.send(to, message),
        }
        cx.lie(to, message);
    }
}
