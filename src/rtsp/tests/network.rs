//! The daemon's sender and the receiver of `strata play`, joined by a network on a virtual clock.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use crate::config::{RtspSettings, Settings};
use crate::media::frames::{Batch, ElementaryStream};
use crate::media::packed::Mode;
use crate::media::rtp::control::{self, RtcpMessage};
use crate::play::{Delivery, Receiver};
use crate::rtsp::sender::Sender;
use crate::rtsp::stream::PacketKind;
use crate::time::Time;
use crate::units::Rate;

const START: Time = Time(1 << 50);
const DELAY: Duration = Duration::from_millis(10);
const QUEUE: Duration = Duration::from_millis(200);
const MEAN_BURST: f64 = 3.0;
const SECONDS: usize = 100;

pub struct Title<'a> {
    pub streams: Vec<ElementaryStream>,
    pub mode: Mode,
    /// One for each layer.
    pub rates: Vec<Rate>,
    /// The batch of this number with so many layers, until the title ends.
    pub batch: &'a dyn Fn(u32, usize) -> Option<Batch>,
}

pub struct Network<'a> {
    pub seed: u64,
    /// The share of packets that are lost, in bursts.
    pub loss: f64,
    /// The sender is held up for so many milliseconds in every five seconds.
    pub stall: u64,
    /// In bit/s, for each second.
    pub capacity: &'a dyn Fn(usize) -> f64,
}

pub struct Played {
    /// Those of the base layer.
    pub intact_frames: u32,
    /// The bits of media that came in each second.
    pub bits: Vec<f64>,
    pub deliveries: Vec<Delivery>,
}

impl Network<'_> {
    /// A stream that `is_protected` adapts to the network and has repair packets.
    pub fn play(&self, title: &Title<'_>, is_protected: bool) -> Played {
        let mut random = Rng::with_seed(self.seed);
        let (mut sender, mut receiver) = connect(title, is_protected, &mut random);
        let (mut flying, mut free_at) = (VecDeque::<(Time, PacketKind, Bytes)>::new(), START);
        let (mut batches, mut sent, mut is_lost) = (0.., Vec::new(), false);
        let (mut bits, mut deliveries) = (vec![0.0; SECONDS], Vec::new());
        for millisecond in (0..1000 * SECONDS as u64).step_by(5) {
            let now = START + Duration::from_millis(millisecond);
            let second = millisecond as usize / 1000;
            if sender.is_hungry() {
                let (layers, _) = sender.steer(now);
                sender.feed((title.batch)(batches.next().unwrap(), layers));
            }
            if millisecond % 5000 < 5000 - self.stall {
                sender.poll(now, None, &mut sent);
            }
            for packet in sent.drain(..) {
                is_lost = random.f64() < self.chance_of_loss(is_lost);
                if free_at - now < QUEUE {
                    let seconds = 8.0 * packet.bytes.len() as f64 / (self.capacity)(second);
                    free_at = free_at.max(now) + Duration::from_secs_f64(seconds);
                    flying.extend((!is_lost).then_some((
                        free_at + DELAY,
                        packet.kind,
                        packet.bytes,
                    )));
                }
            }
            while let Some((_, kind, bytes)) = flying.pop_front_if(|(at, ..)| *at <= now) {
                if kind == PacketKind::Media {
                    bits[second] += 8.0 * bytes.len() as f64;
                }
                receiver.take(kind == PacketKind::Control, &bytes, now);
            }
            if millisecond % 250 == 0 {
                deliveries.push(Delivery {
                    arrivals: receiver.release(now),
                    settled: receiver.settled(),
                });
                report(&mut receiver, &mut sender, now);
            }
        }
        deliveries.push(Delivery {
            arrivals: Vec::new(),
            settled: f64::MAX,
        });
        Played {
            intact_frames: receiver.tallies()[0].intact_frames,
            bits,
            deliveries,
        }
    }

    /// Gilbert's model: a packet's fate depends on that of the one before.
    fn chance_of_loss(&self, was_lost: bool) -> f64 {
        if was_lost {
            (MEAN_BURST - 1.0) / MEAN_BURST
        } else {
            self.loss / (1.0 - self.loss) / MEAN_BURST
        }
    }
}

fn connect(title: &Title<'_>, is_protected: bool, random: &mut Rng) -> (Sender, Receiver) {
    let settings = RtspSettings {
        adapt: is_protected,
        ..Settings::from_flags(&[]).unwrap().rtsp
    };
    let (streams, mode) = (title.streams.clone(), Some(title.mode));
    let mut sender = Sender::new(
        streams,
        mode,
        &title.rates,
        is_protected,
        &settings,
        1,
        START,
    );
    for track in 0..title.streams.len() {
        sender.add_track(track, true, random);
    }
    let streams = sender.rtp_streams.iter().flatten();
    let receiver = Receiver::new(streams.map(|own| (own.source, own.sequence)), is_protected);
    sender.begin(0.0, None, 1.0, START);
    (sender, receiver)
}

fn report(receiver: &mut Receiver, sender: &mut Sender, now: Time) {
    let packet = control::receiver_report(2, &receiver.receptions(now));
    for message in control::parse(&packet).unwrap() {
        let RtcpMessage::Reception(reception) = message else {
            unreachable!()
        };
        sender.note_reception(reception, now);
    }
}
