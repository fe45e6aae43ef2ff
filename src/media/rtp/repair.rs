//! Reed-Solomon repair packets, as many as a class of packets needs (Yu et al., section IV.A.3).
//!
//! A block is some packets of one track and class. Any of them that are lost can be rebuilt from
//! as many of the block's repair packets.

use bytes::{Buf, BufMut, Bytes};

use super::RtpHeader;

pub const PAYLOAD_TYPE: u8 = 127;

/// A block's packets lie within so many sequence numbers.
pub const SPAN: u16 = 128;

/// Equation 7 has losses independent, but they come in bursts. So it is applied to runs of so many
/// packets, which are lost or not as a whole.
const BURST: usize = 6;

const HEADER_SIZE: usize = 20;

/// The fewest repair packets with which `count` packets meet a `target` share of losses, where
/// the network loses `loss` (equations 7 and 8). At most twice `count`, and a burst more.
pub fn needed(count: usize, loss: f64, target: f64) -> usize {
    let is_enough = |spare: &usize| {
        let (runs, loss) = (count.div_ceil(BURST) + spare, loss.min(0.5));
        let chances = (0..=*spare).scan((1.0 - loss).powi(runs as i32), |chance, lost| {
            let next = *chance * (runs - lost) as f64 / (lost + 1) as f64 * loss / (1.0 - loss);
            Some(std::mem::replace(chance, next))
        });
        chances.sum::<f64>() >= (1.0 - target).powi((count + spare * BURST) as i32)
    };
    let most = (2 * count / BURST + 1).min(usize::from(u8::MAX) / BURST);
    if loss <= target {
        0
    } else {
        BURST * (0..most).find(is_enough).unwrap_or(most)
    }
}

/// A packet after its length, padded.
fn shard(packet: &[u8], size: usize) -> Vec<u8> {
    let mut shard = [&(packet.len() as u16).to_be_bytes(), packet].concat();
    shard.resize(size, 0);
    shard
}

/// The payloads of `count` repair packets for `packets`, which are in order and within [`SPAN`].
pub fn protect(packets: &[Bytes], count: usize) -> Vec<Vec<u8>> {
    let sequences: Vec<u16> = packets
        .iter()
        .filter_map(|packet| Some(RtpHeader::parse(packet)?.sequence))
        .collect();
    let size = (2 + packets.iter().map(Bytes::len).max().unwrap_or(0)).next_multiple_of(2);
    let members = sequences.iter().fold(0u128, |members, sequence| {
        members | 1 << sequence.wrapping_sub(sequences[0])
    });
    // The library refuses only an empty block, or no repairs.
    let repairs = reed_solomon_simd::encode(
        packets.len(),
        count,
        packets.iter().map(|packet| shard(packet, size)),
    )
    .unwrap_or_default();
    let payloads = repairs.into_iter().zip(0..).map(|(repair, index)| {
        let mut payload = Vec::with_capacity(HEADER_SIZE + size);
        payload.put_u16(sequences[0]);
        payload.put_u128(members);
        payload.put_slice(&[count as u8, index]);
        payload.put_slice(&repair);
        payload
    });
    payloads.collect()
}

/// One repair packet.
pub struct Repair {
    /// The first sequence number of its block.
    pub first: u16,
    members: u128,
    count: u8,
    index: u8,
    shard: Bytes,
}

impl Repair {
    pub fn parse(mut payload: Bytes) -> Option<Self> {
        payload.get(..HEADER_SIZE + 2)?;
        Some(Self {
            first: payload.get_u16(),
            members: payload.get_u128(),
            count: payload.get_u8(),
            index: payload.get_u8(),
            shard: payload,
        })
    }
}

/// The lost packets of a block, if its `repairs` are enough. `have` gives a packet by its distance
/// from the block's first.
pub fn recover<'a>(
    repairs: &[Repair],
    have: impl Fn(u16) -> Option<&'a Bytes>,
) -> Option<Vec<Bytes>> {
    let block = repairs.first()?;
    let members: Vec<Option<&Bytes>> = (0..SPAN)
        .filter(|distance| block.members >> distance & 1 == 1)
        .map(have)
        .collect();
    let lost = members.iter().filter(|packet| packet.is_none()).count();
    if !(1..=repairs.len()).contains(&lost) {
        return None;
    }
    let present = members
        .iter()
        .enumerate()
        .filter_map(|(index, packet)| Some((index, shard((*packet)?, block.shard.len()))));
    let shards = repairs
        .iter()
        .map(|repair| (usize::from(repair.index), &repair.shard));
    let restored =
        reed_solomon_simd::decode(members.len(), block.count.into(), present, shards).ok()?;
    restored
        .into_values()
        .map(|shard| {
            Some(Bytes::copy_from_slice(
                shard.get(2..2 + usize::from(shard.get(..2)?.get_u16()))?,
            ))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use bytes::BytesMut;

    use super::*;

    #[test]
    fn more_loss_or_a_stricter_target_takes_more_repairs() {
        assert_eq!(
            [0.0, 0.01, 0.05, 0.2].map(|loss| needed(48, loss, 1e-4)),
            [0, 6, 18, 42]
        );
        assert_eq!(
            [1e-2, 1e-3, 1e-5].map(|target| needed(48, 0.05, target)),
            [0, 12, 24]
        );
    }

    #[test]
    fn any_losses_up_to_the_number_of_repairs_are_made_good() {
        let mut random = fastrand::Rng::with_seed(3550);
        for _ in 0..20 {
            let (first, count) = (random.u16(65_500..), random.usize(1..20));
            let packet = |distance: u16| {
                RtpHeader {
                    sequence: first.wrapping_add(distance),
                    ..RtpHeader::default()
                }
                .packet(
                    &mut BytesMut::new(),
                    [&[], &vec![distance as u8; usize::from(distance) * 7 % 300]],
                )
            };
            let distances: Vec<u16> = (0..SPAN)
                .filter(|distance| *distance == 0 || random.bool())
                .collect();
            let repairs = protect(
                &distances.iter().copied().map(packet).collect::<Vec<_>>(),
                count + 2,
            );
            let repairs: Vec<_> = repairs
                .into_iter()
                .skip(2)
                .map(|payload| Repair::parse(payload.into()).unwrap())
                .collect();
            let (mut lost, all) = (
                random.choose_multiple(distances, count),
                (0..SPAN).map(packet).collect::<Vec<_>>(),
            );
            lost.sort_unstable();

            let mut recovered = recover(&repairs, |distance| {
                (!lost.contains(&distance)).then(|| &all[usize::from(distance)])
            })
            .unwrap();

            recovered.sort_by_key(|packet| {
                RtpHeader::parse(packet)
                    .unwrap()
                    .sequence
                    .wrapping_sub(first)
            });
            assert_eq!(recovered, lost.into_iter().map(packet).collect::<Vec<_>>());
        }
    }
}
