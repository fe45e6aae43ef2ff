//! Interleaves layers a chunk at a time. A frame's pieces have about a kilobyte each, too little to
//! send one by one, so one read of each layer scatters them to their places in the output.

use std::collections::VecDeque;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};

use super::title::LayeredTitle;
use crate::media::packed::{Assembly, Slice};
use crate::source::{Chunk, ChunkReader, Chunks, Error};

/// Where the next bytes of a layer go, in order. None is empty.
type Places<'a> = VecDeque<&'a mut [u8]>;

/// `range` of the assembly, after its header. Each of `layers` starts at the first chunk in it.
pub fn join(
    title: Arc<LayeredTitle>,
    assembly: Arc<Assembly>,
    layers: impl Iterator<Item = Chunks>,
    range: Range<u64>,
) -> Chunks {
    let joiner = Joiner {
        chunks: assembly.chunks_in(&range),
        layers: layers.map(ChunkReader::new).collect(),
        title,
        assembly,
        range,
    };
    let next = |mut joiner: Joiner| async move {
        Ok(joiner
            .next()
            .await?
            .map(|bytes| (Chunk::Memory(bytes), joiner)))
    };
    stream::try_unfold(joiner, next).boxed()
}

/// Writes what is generated into `output`, and shares out the rest among layers of these `lengths`.
/// The pieces that the stream leaves out go to `waste`.
fn share_out<'a>(
    slices: &[Slice],
    lengths: &[usize],
    mut output: &'a mut [u8],
    waste: &'a mut Vec<u8>,
) -> Vec<Places<'a>> {
    let taken = slices.iter().map(|slice| match slice {
        Slice::Layer(_, range) => range.len(),
        Slice::Generated(_) => 0,
    });
    waste.resize(lengths.iter().sum::<usize>() - taken.sum::<usize>(), 0);
    let mut waste = &mut waste[..];
    let front =
        |bytes: &mut &'a mut [u8], count| bytes.split_off_mut(..count).expect("the slices add up");
    let places = |_| (Places::with_capacity(2 * slices.len() / lengths.len()), 0);
    let mut layers: Vec<_> = lengths.iter().map(places).collect();
    let mut skip = |places: &mut Places<'a>, count| {
        places.extend((count > 0).then(|| front(&mut waste, count)))
    };
    for slice in slices {
        match slice {
            Slice::Generated(bytes) => front(&mut output, bytes.len()).copy_from_slice(bytes),
            Slice::Layer(layer, range) => {
                let (places, position) = &mut layers[*layer];
                skip(places, range.start - std::mem::replace(position, range.end));
                places.push_back(front(&mut output, range.len()));
            }
        }
    }
    let finished = layers
        .into_iter()
        .zip(lengths)
        .map(|((mut places, position), length)| {
            skip(&mut places, length - position);
            places
        });
    finished.collect()
}

struct Joiner {
    title: Arc<LayeredTitle>,
    assembly: Arc<Assembly>,
    layers: Vec<ChunkReader>,
    chunks: Range<usize>,
    range: Range<u64>,
}

impl Joiner {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        // A chunk may have nothing for the output, and its bytes in the layers must still be passed.
        while let Some(chunk) = self.chunks.next() {
            let bytes = self.read(chunk).await?;
            if !bytes.is_empty() {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    async fn read(&mut self, chunk: usize) -> Result<Bytes, Error> {
        let (title, assembly) = (self.title.packed(), &self.assembly);
        let size = (assembly.offset(chunk + 1) - assembly.offset(chunk)) as usize;
        let length = |layer| (title.offset(layer, chunk + 1) - title.offset(layer, chunk)) as usize;
        let lengths: Vec<usize> = (0..self.layers.len()).map(length).collect();
        let (mut output, mut waste) = (vec![0; size], Vec::new());
        let places = share_out(
            &assembly.slices(title, chunk),
            &lengths,
            &mut output,
            &mut waste,
        );
        // All at once, so that the missing layers cost one round trip between them.
        let layers = self.layers.iter_mut().zip(places);
        try_join_all(layers.map(|(layer, places)| layer.scatter(places))).await?;
        let within = |offset: u64| {
            offset
                .saturating_sub(assembly.offset(chunk))
                .min(size as u64) as usize
        };
        Ok(Bytes::from(output).slice(within(self.range.start)..within(self.range.end)))
    }
}
