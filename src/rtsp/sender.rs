//! Turns a film's batches into packets, each at its time and at the pace of the viewer's network.
//! Pure: time is an argument.

use std::collections::VecDeque;
use std::time::Duration;

use super::bandwidth::BandwidthEstimator;
use super::scheduler::{LayerScheduler, PacketClass, Protection};
use super::stream::{Packet, PacketKind, RtpStream};
use crate::config::RtspSettings;
use crate::media::frames::{AccessUnit, Batch, ElementaryStream, StreamRole};
use crate::media::packed::Mode;
use crate::media::rtp::Codec;
use crate::media::rtp::control::{self, Reception};
use crate::time::Time;
use crate::units::Rate;

/// A batch is cut so long before its first frame, which lets it mingle with the last one's frames.
const CUT_AHEAD: Duration = Duration::from_millis(120);

/// Bitplanes that are this late are left out. Other frames end the pacing at the second, and hold
/// the clock at the third.
const STALE: Duration = Duration::from_millis(250);
const OVERDUE: Duration = Duration::from_millis(600);
const STALLED: Duration = Duration::from_secs(1);

/// Where the network has shown no limit, packets still go no faster than this, or a large frame
/// would overflow the receiver's socket.
const FASTEST: f64 = 100e6;

/// How much unused time the pacing makes up for.
const BURST: Duration = Duration::from_millis(4);

/// Nothing more is given to a connection that has so many bytes waiting.
const MAX_BACKLOG: usize = 512 * 1024;

/// A receiver that reads RTCP first would take an early BYE for the end.
const BYE_DELAY: Duration = Duration::from_secs(1);

/// The time between sender reports. Their echoes measure the round trip.
const REPORT_PERIOD: Duration = Duration::from_secs(2);
const CLOSE_REPORT_PERIOD: Duration = Duration::from_millis(100);

/// Ties the title's time to the real one.
#[derive(Clone, Copy)]
struct Clock {
    epoch: Time,
    start: f64,
    scale: f64,
}

impl Clock {
    fn played(self, seconds: f64) -> f64 {
        (seconds - self.start) / self.scale
    }

    fn due(self, seconds: f64) -> Time {
        self.epoch + Duration::from_secs_f64(self.played(seconds).clamp(0.0, 1e9))
    }
}

/// What the metrics should hear of.
#[derive(Default)]
pub struct LossCounts {
    pub reported: u64,
    pub layers_for_viewer: u64,
    pub layers_for_origin: u64,
}

pub struct Sender {
    streams: Vec<ElementaryStream>,
    mode: Option<Mode>,
    pub rtp_streams: Vec<Option<RtpStream>>,
    settings: RtspSettings,
    scheduler: LayerScheduler,
    monitor: BandwidthEstimator,
    pub bandwidth: Option<Rate>,
    is_repaired: bool,
    name: u32,
    clock: Clock,
    /// Where play is to stop.
    to: Option<f64>,
    /// The next batch, and how many layers were asked of it.
    ready: Option<Batch>,
    asked: usize,
    has_all: bool,
    samples: VecDeque<AccessUnit>,
    packets: VecDeque<Packet>,
    /// When the pace allows the next packet, and when the next report and the BYE are due.
    free_at: Time,
    report_at: Time,
    bye_at: Option<Time>,
    /// How late the next sample was after the last sending.
    last_lateness: Duration,
    pub losses: LossCounts,
}

impl Sender {
    /// `rates` has the mean of each layer. A viewer who `is_repaired` also reports often.
    pub fn new(
        streams: Vec<ElementaryStream>,
        mode: Option<Mode>,
        rates: &[Rate],
        is_repaired: bool,
        settings: &RtspSettings,
        name: u32,
        now: Time,
    ) -> Self {
        let rates: Vec<f64> = rates.iter().map(|rate| rate.0 as f64).collect();
        let ceiling = if rates.is_empty() {
            FASTEST
        } else {
            3.0 * rates.iter().sum::<f64>()
        };
        let monitor = BandwidthEstimator::new(
            rates.first().copied().unwrap_or(ceiling),
            ceiling,
            is_repaired,
            now,
        );
        let (samples, packets, losses) = Default::default();
        Self {
            rtp_streams: streams.iter().map(|_| None).collect(),
            streams,
            mode,
            settings: settings.clone(),
            scheduler: LayerScheduler::new(mode, rates),
            monitor,
            bandwidth: None,
            is_repaired,
            name,
            clock: Clock {
                epoch: now,
                start: 0.0,
                scale: 1.0,
            },
            to: None,
            ready: None,
            asked: 1,
            has_all: false,
            samples,
            packets,
            free_at: now,
            report_at: now,
            bye_at: None,
            last_lateness: Duration::ZERO,
            losses,
        }
    }

    /// Returns the track's source, or `None` if it cannot be sent in a standard format.
    pub fn add_track(
        &mut self,
        track: usize,
        is_native: bool,
        random: &mut fastrand::Rng,
    ) -> Option<u32> {
        let codec = if is_native {
            None
        } else {
            Some(Codec::of(&self.streams.get(track)?.format)?)
        };
        Some(
            self.rtp_streams
                .get_mut(track)?
                .insert(RtpStream::new(track, codec, self.is_repaired, random))
                .source,
        )
    }

    fn protection(&self) -> Protection {
        let own = &self.settings;
        // A lost packet takes the rest of its group along, as one of the base does.
        let enhancement_loss = match self.mode {
            Some(Mode::McFgs) => own.enhancement_loss.0.min(own.base_loss.0),
            _ => own.enhancement_loss.0,
        };
        Protection {
            loss: if self.is_repaired {
                self.monitor.loss
            } else {
                0.0
            },
            targets: [own.sound_loss.0, own.base_loss.0, enhancement_loss],
        }
    }

    fn rate(&self) -> Option<f64> {
        let measured = if self.settings.adapt {
            self.monitor.rate()
        } else {
            None
        };
        measured
            .into_iter()
            .chain(self.bandwidth.map(|rate| rate.0 as f64))
            .reduce(f64::min)
    }

    /// Forgets what has been read, before a seek.
    pub fn clear(&mut self) {
        (self.ready, self.has_all, self.bye_at) = (None, false, None);
        self.samples.clear();
        self.packets.clear();
    }

    /// Plays on from `start`.
    pub fn begin(&mut self, start: f64, to: Option<f64>, scale: f64, now: Time) {
        (self.clock, self.to, self.report_at) = (
            Clock {
                epoch: now,
                start,
                scale,
            },
            to,
            now,
        );
        self.rtp_streams
            .iter_mut()
            .flatten()
            .for_each(|stream| stream.begin(now));
        self.monitor.restart(now);
    }

    /// Stops the clock where it is, and gives out the rest of the frame that is under way.
    pub fn pause(&mut self, now: Time, out: &mut Vec<Packet>) -> f64 {
        out.extend(self.packets.drain(..));
        let position = self.clock.start + (now - self.clock.epoch).as_secs_f64() * self.clock.scale;
        self.samples
            .front()
            .map_or(position, |next| position.min(next.stamp.decode))
            .max(self.clock.start)
    }

    pub fn is_hungry(&self) -> bool {
        self.ready.is_none() && !self.has_all
    }

    /// How many layers to read of the next batch, and by when.
    pub fn steer(&mut self, now: Time) -> (usize, Time) {
        self.asked = self.scheduler.wanted(self.rate(), self.protection());
        (
            self.asked,
            self.samples
                .back()
                .map_or(now, |last| self.clock.due(last.stamp.decode) - CUT_AHEAD),
        )
    }

    /// Takes the next batch, or the news that there is none.
    pub fn feed(&mut self, batch: Option<Batch>) {
        self.has_all = batch.is_none();
        self.ready = batch;
    }

    pub fn note_reception(&mut self, reception: Reception, now: Time) {
        let own = self
            .rtp_streams
            .iter_mut()
            .flatten()
            .find(|stream| stream.source == reception.source);
        if let Some((expected, lost)) = own.and_then(|stream| stream.note_reception(reception)) {
            let round_trip = f64::from(
                control::short(now)
                    .wrapping_sub(reception.last_report)
                    .wrapping_sub(reception.delay) as i32,
            ) / 65536.0;
            self.losses.reported += u64::from(lost);
            self.monitor.note_report(
                expected,
                lost,
                (reception.last_report != 0 && (-0.01..10.0).contains(&round_trip))
                    .then_some(round_trip.max(0.0)),
                now,
            );
        }
    }

    /// Puts what is due into `out`. Returns when to come again, or `None` once play has ended.
    /// `backlog` is that of the connection, if the packets go there.
    pub fn poll(
        &mut self,
        now: Time,
        backlog: Option<usize>,
        out: &mut Vec<Packet>,
    ) -> Option<Time> {
        let cut_at = self.cut_if_due(now);
        self.hold_clock_if_stalled(now, backlog.is_some());
        if let Some(backlog) = backlog {
            self.monitor.note_backlog(backlog, now);
        }
        let is_over = self.has_all && self.ready.is_none() && self.samples.is_empty();
        if is_over && self.bye_at.is_none() {
            self.bye_at = Some(now + BYE_DELAY);
            let protection = self.protection();
            self.rtp_streams.iter_mut().flatten().for_each(|stream| {
                stream.close_blocks(protection, Time(u64::MAX), &mut self.packets)
            });
        }
        let is_last = self.packets.is_empty() && self.bye_at.is_some_and(|at| at <= now);
        if backlog.is_some_and(|backlog| backlog > MAX_BACKLOG) {
            return Some(now + CLOSE_REPORT_PERIOD);
        } else if is_last || self.report_at <= now {
            self.report(is_last, now, out);
        }
        let send_at = self.send(now, backlog.is_some(), out);
        self.last_lateness = self.lateness(now);
        // The last frame may just have gone.
        let send_at = send_at
            .or((self.has_all && self.ready.is_none() && self.bye_at.is_none()).then_some(now));
        (!is_last).then(|| {
            [cut_at, send_at, self.bye_at.filter(|at| *at > now)]
                .into_iter()
                .flatten()
                .fold(self.report_at, Time::min)
        })
    }

    /// A sender that is overdue all at once has waited for the CPU or the origin, and not for its
    /// pacing. To end the pacing then would overflow the network's queue.
    fn hold_clock_if_stalled(&mut self, now: Time, is_reliable: bool) {
        let late = self.lateness(now);
        let is_paced = !is_reliable && self.rate().is_some();
        let is_suddenly_overdue = late > OVERDUE && late > self.last_lateness + STALE;
        if late > STALLED || (is_paced && is_suddenly_overdue) {
            self.clock.epoch = self.clock.epoch + late;
            self.monitor.restart(now);
        }
    }

    /// How long ago the next sample was due.
    fn lateness(&self, now: Time) -> Duration {
        let next = self.samples.front();
        next.map_or(Duration::ZERO, |next| {
            now - self.clock.due(next.stamp.decode)
        })
    }

    fn report(&mut self, is_last: bool, now: Time, out: &mut Vec<Packet>) {
        self.report_at = now
            + if self.is_repaired {
                CLOSE_REPORT_PERIOD
            } else {
                REPORT_PERIOD
            };
        out.extend(self.rtp_streams.iter().flatten().map(|stream| {
            stream.report(
                self.name,
                (now - self.clock.epoch).as_secs_f64(),
                is_last,
                now,
            )
        }));
    }

    /// Returns when the ready batch is to be cut, if that is not now.
    fn cut_if_due(&mut self, now: Time) -> Option<Time> {
        let first = self
            .ready
            .as_ref()?
            .frames
            .iter()
            .map(|frame| frame.stamp.decode)
            .fold(f64::MAX, f64::min);
        let due = if first == f64::MAX {
            now
        } else {
            self.clock.due(first) - CUT_AHEAD
        };
        // While earlier frames are held up, it is too soon to decide.
        if due > now || self.lateness(now) > OVERDUE {
            return Some(due.max(now + BURST));
        }
        let (batch, rate, protection) = (self.ready.take()?, self.rate(), self.protection());
        let layers = self.scheduler.choose(
            &batch,
            |stream| self.streams[stream].role == StreamRole::Audio,
            rate,
            protection,
        );
        if self.clock.scale == 1.0 {
            let missing = if layers as usize == batch.layers {
                self.asked.saturating_sub(batch.layers)
            } else {
                0
            };
            self.losses.layers_for_origin += missing as u64;
            self.losses.layers_for_viewer +=
                self.scheduler
                    .all_layers()
                    .saturating_sub(layers as usize + missing) as u64;
        }
        self.has_all |= self.to.is_some_and(|to| first >= to);
        self.samples.extend(
            batch
                .cut(&self.streams, self.mode, layers)
                .filter(|sample| self.to.is_none_or(|to| sample.stamp.decode < to)),
        );
        // A stream keeps its order, whatever its times are.
        let mut latest = vec![f64::MIN; self.streams.len()];
        for sample in &mut self.samples {
            latest[sample.stream] = latest[sample.stream].max(sample.stamp.decode);
            sample.stamp.decode = latest[sample.stream];
        }
        self.samples
            .make_contiguous()
            .sort_by(|a, b| a.stamp.decode.total_cmp(&b.stamp.decode));
        None
    }

    /// A fragment of an MC-FGS group is of no use without those before it. So one that is late takes
    /// the turn of the next, and so on, and the group's last is left out in its stead.
    fn postpone(&mut self, mut late: AccessUnit) {
        if self.mode != Some(Mode::McFgs) {
            return;
        }
        let stream = late.stream;
        let later = self
            .samples
            .iter_mut()
            .filter(|sample| sample.stream == stream);
        for next in later.take_while(|next| !next.stamp.is_key) {
            std::mem::swap(&mut next.bytes, &mut late.bytes);
            std::mem::swap(&mut next.stamp.is_key, &mut late.stamp.is_key);
        }
    }

    /// Returns when more can be sent.
    fn send(&mut self, now: Time, is_reliable: bool, out: &mut Vec<Packet>) -> Option<Time> {
        let protection = self.protection();
        let limit = self.rate().filter(|_| !is_reliable);
        let usual = limit.map_or(FASTEST, |rate| {
            1.1 * rate.max(self.scheduler.cost(1, protection))
        });
        self.free_at = self.free_at.max(now - BURST);
        while self.free_at <= now {
            if let Some(packet) = self.packets.pop_front() {
                let pace = if self.lateness(now) > OVERDUE {
                    FASTEST
                } else {
                    usual
                };
                self.free_at = self.free_at
                    + Duration::from_secs_f64(8.0 * packet.bytes.len() as f64 / pace.max(1e3));
                self.monitor
                    .note_sent(packet.bytes.len(), packet.kind == PacketKind::Media);
                out.push(packet);
                continue;
            }
            let due = self.clock.due(self.samples.front()?.stamp.decode);
            let Some(sample) = self.samples.pop_front_if(|_| due <= now) else {
                return Some(due);
            };
            let class = match self.streams[sample.stream].role {
                StreamRole::Bitplanes if limit.is_some() && now - due > STALE => {
                    self.postpone(sample);
                    continue;
                }
                StreamRole::Audio => PacketClass::Audio,
                _ if sample.is_enhancement => PacketClass::Enhancement,
                _ => PacketClass::Base,
            };
            if let Some(stream) = &mut self.rtp_streams[sample.stream] {
                stream.send(
                    &sample,
                    self.clock.played(sample.stamp.present),
                    class,
                    protection,
                    now,
                    &mut self.packets,
                );
            }
            self.rtp_streams
                .iter_mut()
                .flatten()
                .for_each(|stream| stream.close_blocks(protection, now, &mut self.packets));
        }
        Some(self.free_at)
    }
}
