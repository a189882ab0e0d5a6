//! Messages as they travel, with their sizes.

use bytes::{Buf, Bytes};
use prost::Message as _;
use spider_proto::Message;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

/// gRPC's flag and length.
const HEADER_BYTES: usize = 5;

#[derive(Debug)]
pub struct Frame {
    pub message: Message,
    /// On the wire, with the header, and with whatever unknown fields a peer padded it with.
    pub bytes: usize,
}

impl From<Message> for Frame {
    fn from(message: Message) -> Self {
        Self { bytes: HEADER_BYTES + message.encoded_len(), message }
    }
}

#[derive(Default)]
pub struct FrameCodec;

impl Codec for FrameCodec {
    type Encode = Frame;
    type Decode = Frame;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for FrameCodec {
    type Item = Frame;
    type Error = Status;

    fn encode(&mut self, frame: Frame, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.reserve(frame.bytes - HEADER_BYTES);
        frame.message.encode_raw(buffer);
        Ok(())
    }
}

impl Decoder for FrameCodec {
    type Item = Frame;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Frame>, Status> {
        // The protocol keeps slices of messages. Slices of the link's buffer would keep all of that buffer alive.
        let copy = Bytes::copy_from_slice(buffer.chunk());
        buffer.advance(copy.len());
        let bytes = HEADER_BYTES + copy.len();
        let message = Message::decode(copy).map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(Some(Frame { message, bytes }))
    }
}
