//! Progressive JPEG with a scan script of our own, through libjpeg's C interface.
#![allow(unsafe_code)]

use std::{mem, ptr, slice};

use mozjpeg_sys as ffi;

#[derive(Clone, Copy)]
pub struct Scan {
    /// `None` for all three.
    pub component: Option<u8>,
    /// Its first and last coefficient, in zigzag order.
    pub band: (u8, u8),
    /// The lowest bit that it carries.
    pub plane: u8,
    /// Whether earlier scans have carried the bits above that one.
    pub refines: bool,
}

impl Scan {
    pub const DC: Self = Self {
        component: None,
        band: (0, 0),
        plane: 0,
        refines: false,
    };

    fn info(self) -> ffi::jpeg_scan_info {
        ffi::jpeg_scan_info {
            comps_in_scan: if self.component.is_some() { 1 } else { 3 },
            component_index: self
                .component
                .map_or([0, 1, 2, 0], |component| [component.into(), 0, 0, 0]),
            Ss: self.band.0.into(),
            Se: self.band.1.into(),
            Ah: if self.refines {
                i32::from(self.plane) + 1
            } else {
                0
            },
            Al: self.plane.into(),
        }
    }
}

/// libjpeg's own handler would end the process. This one unwinds to the thread's caller.
unsafe extern "C-unwind" fn fail(_: &mut ffi::jpeg_common_struct) {
    std::panic::resume_unwind(Box::new(()));
}

/// The rows of a plane, each repeated at its right and bottom edge to a multiple of `unit`.
fn padded_rows(plane: &[u8], width: usize, unit: usize) -> Vec<Vec<u8>> {
    let pad = |row: &[u8]| {
        let mut padded = row.to_vec();
        padded.resize(width.next_multiple_of(unit), row[width - 1]);
        padded
    };
    let mut rows: Vec<Vec<u8>> = plane.chunks(width).map(pad).collect();
    rows.resize(
        rows.len().next_multiple_of(unit),
        rows[rows.len() - 1].clone(),
    );
    rows
}

/// Encodes planar 4:2:0 samples as they are, with one quantizer step for DC and one for AC.
pub fn encode(
    picture: &[u8],
    (width, height): (u16, u16),
    [dc_step, ac_step]: [u32; 2],
    script: &[Scan],
) -> Vec<u8> {
    let (luma, chroma) = picture.split_at(picture.len() / 3 * 2);
    let (blue, red) = chroma.split_at(chroma.len() / 2);
    let planes = [(luma, 1), (blue, 2), (red, 2)]
        .map(|(plane, shrink)| padded_rows(plane, usize::from(width) / shrink, 16 / shrink));
    let rows = planes
        .each_ref()
        .map(|rows| rows.iter().map(|row| row.as_ptr()).collect::<Vec<_>>());
    let script: Vec<_> = script.iter().map(|scan| scan.info()).collect();
    let steps: [u32; 64] = std::array::from_fn(|index| if index == 0 { dc_step } else { ac_step });

    // SAFETY: the calls follow the order that libjpeg's manual gives for raw data. Zeroes are the
    // state that it expects of both structures. `errors`, `script`, `rows` and the output's two
    // variables outlive the compressor and do not move. Each call to write gets 16 rows of luma and
    // 8 of each chroma plane, padded to whole blocks. The output is from `malloc`, and is copied
    // before it is freed.
    unsafe {
        let (mut errors, mut jpeg): (ffi::jpeg_error_mgr, ffi::jpeg_compress_struct) =
            mem::zeroed();
        let (mut output, mut length) = (ptr::null_mut(), 0);
        ffi::jpeg_std_error(&mut errors).error_exit = Some(fail);
        jpeg.common.err = &raw mut errors;
        ffi::jpeg_create_compress(&mut jpeg);
        ffi::jpeg_mem_dest(&mut jpeg, &raw mut output, &raw mut length);
        (jpeg.image_width, jpeg.image_height) = (width.into(), height.into());
        (jpeg.input_components, jpeg.in_color_space) = (3, ffi::J_COLOR_SPACE::JCS_YCbCr);
        // This profile turns off the search for a script, and trellis quantization.
        ffi::jpeg_c_set_int_param(
            &mut jpeg,
            ffi::J_INT_PARAM::JINT_COMPRESS_PROFILE,
            ffi::JINT_COMPRESS_PROFILE_VALUE::JCP_FASTEST as i32,
        );
        ffi::jpeg_set_defaults(&mut jpeg);
        ffi::jpeg_add_quant_table(&mut jpeg, 0, steps.as_ptr(), 100, 1);
        slice::from_raw_parts_mut(jpeg.comp_info, 3)
            .iter_mut()
            .for_each(|component| component.quant_tbl_no = 0);
        (
            jpeg.raw_data_in,
            jpeg.write_JFIF_header,
            jpeg.optimize_coding,
        ) = (1, 0, 1);
        (jpeg.scan_info, jpeg.num_scans) = (script.as_ptr(), script.len() as i32);
        ffi::jpeg_start_compress(&mut jpeg, 1);
        for row in (0..rows[0].len()).step_by(16) {
            let strip = [
                rows[0][row..].as_ptr(),
                rows[1][row / 2..].as_ptr(),
                rows[2][row / 2..].as_ptr(),
            ];
            ffi::jpeg_write_raw_data(&mut jpeg, strip.as_ptr(), 16);
        }
        ffi::jpeg_finish_compress(&mut jpeg);
        ffi::jpeg_destroy_compress(&mut jpeg);
        let bytes = slice::from_raw_parts(output, length as usize).to_vec();
        libc::free(output.cast());
        bytes
    }
}

/// Cuts a picture into pieces of so many scans each. The end marker is left out.
pub fn split(picture: &[u8], scans: impl Iterator<Item = usize>) -> impl Iterator<Item = &[u8]> {
    const START_OF_SCAN: u8 = 0xda;
    let (mut start, mut end) = (0, 2);
    scans.map(move |mut count| {
        while count > 0 {
            let marker = picture[end + 1];
            end += 2 + usize::from(u16::from_be_bytes([picture[end + 2], picture[end + 3]]));
            if marker == START_OF_SCAN {
                // In a scan's data, 0xff is always followed by zero.
                end += picture[end..]
                    .windows(2)
                    .take_while(|pair| pair[0] != 0xff || pair[1] == 0)
                    .count();
                count -= 1;
            }
        }
        &picture[mem::replace(&mut start, end)..end]
    })
}
