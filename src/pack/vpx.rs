//! The VP9 encoder of libvpx, set up for three spatial layers. ffmpeg cannot ask for those.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::{array, ptr, slice};

use anyhow::ensure;
use vpx_sys::vp8e_enc_control_id as Control;
use vpx_sys::{self as ffi, vpx_codec_err_t};

use super::colours::Colours;
use crate::units::Rate;

pub const LAYERS: usize = 3;

const SPEED: i32 = 6;
const QUANTIZERS: (i32, i32) = (2, 58);
const BYPASS: i32 = ffi::vp9e_temporal_layering_mode::VP9E_TEMPORAL_LAYERING_MODE_BYPASS as i32;

pub struct Encoder {
    context: Box<ffi::vpx_codec_ctx_t>,
    size: (u16, u16),
    keyframe_distance: u32,
    frames: u32,
}

fn check(status: vpx_codec_err_t, action: &str) -> anyhow::Result<()> {
    ensure!(
        status == vpx_codec_err_t::VPX_CODEC_OK,
        "libvpx cannot {action}: {status:?}"
    );
    Ok(())
}

/// An array of libvpx's length that starts with a value for each layer.
fn per_layer<T: Default, const N: usize>(value: impl Fn(usize) -> T) -> [T; N] {
    array::from_fn(|layer| {
        if layer < LAYERS {
            value(layer)
        } else {
            T::default()
        }
    })
}

/// One pass at a constant rate, since its variable rate overshoots many times over with layers.
fn configure(config: &mut ffi::vpx_codec_enc_cfg_t, rates: [Rate; LAYERS], keyframe_distance: u32) {
    let kilobits = rates.map(|rate| (rate.0 / 1000).max(1) as u32);
    config.g_threads = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(8) as u32;
    // Without this, the lower layers do not decode alone.
    config.g_error_resilient = 1;
    (
        config.g_lag_in_frames,
        config.rc_dropframe_thresh,
        config.rc_resize_allowed,
    ) = (0, 0, 0);
    (config.rc_end_usage, config.rc_target_bitrate) =
        (ffi::vpx_rc_mode::VPX_CBR, kilobits.iter().sum());
    (config.rc_min_quantizer, config.rc_max_quantizer) = (QUANTIZERS.0 as u32, QUANTIZERS.1 as u32);
    (
        config.rc_buf_initial_sz,
        config.rc_buf_optimal_sz,
        config.rc_buf_sz,
    ) = (1000, 1200, 2000);
    (config.kf_min_dist, config.kf_max_dist) = (keyframe_distance, keyframe_distance);
    (
        config.ss_number_layers,
        config.ts_number_layers,
        config.temporal_layering_mode,
    ) = (LAYERS as u32, 1, BYPASS);
    config.ts_rate_decimator[0] = 1;
    config.layer_target_bitrate = per_layer(|layer| kilobits[layer]);
}

impl Encoder {
    pub fn new(
        size: (u16, u16),
        (frames, seconds): (u32, u32),
        colours: Colours,
        rates: [Rate; LAYERS],
        keyframe_distance: u32,
    ) -> anyhow::Result<Self> {
        let mut config = MaybeUninit::zeroed();
        let mut context = Box::<ffi::vpx_codec_ctx_t>::new_zeroed();
        // SAFETY: libvpx fills in both structures before they are assumed to be initialised, and
        // copies the configuration. The context is boxed, so it does not move.
        let context = unsafe {
            check(
                ffi::vpx_codec_enc_config_default(ffi::vpx_codec_vp9_cx(), config.as_mut_ptr(), 0),
                "encode VP9",
            )?;
            let mut config = config.assume_init();
            (config.g_w, config.g_h) = (size.0.into(), size.1.into());
            config.g_timebase = ffi::vpx_rational {
                num: seconds.try_into()?,
                den: frames.try_into()?,
            };
            configure(&mut config, rates, keyframe_distance);
            let version = ffi::VPX_ENCODER_ABI_VERSION as i32;
            check(
                ffi::vpx_codec_enc_init_ver(
                    context.as_mut_ptr(),
                    ffi::vpx_codec_vp9_cx(),
                    &raw const config,
                    0,
                    version,
                ),
                "start",
            )?;
            context.assume_init()
        };
        let mut encoder = Self {
            context,
            size,
            keyframe_distance,
            frames: 0,
        };
        // SAFETY: it consists of integers.
        let mut layers: ffi::vpx_svc_extra_cfg_t = unsafe { std::mem::zeroed() };
        // Quantizers left at zero would mean lossless.
        (layers.min_quantizers, layers.max_quantizers) =
            (per_layer(|_| QUANTIZERS.0), per_layer(|_| QUANTIZERS.1));
        (layers.scaling_factor_num, layers.scaling_factor_den) = (
            per_layer(|_| 1),
            per_layer(|layer| 1 << (LAYERS - 1 - layer)),
        );
        (layers.speed_per_layer, layers.temporal_layering_mode) = (per_layer(|_| SPEED), BYPASS);
        for (control, value) in [
            (Control::VP9E_SET_SVC, 1),
            (Control::VP8E_SET_CPUUSED, SPEED),
            (Control::VP9E_SET_SVC_INTER_LAYER_PRED, 0),
            (Control::VP9E_SET_COLOR_SPACE, colours.vp9_space()),
        ] {
            // SAFETY: each of these controls takes an `int`.
            let status = unsafe {
                ffi::vpx_codec_control_(&raw mut *encoder.context, control as i32, value)
            };
            check(status, "encode layers")?;
        }
        // SAFETY: this is the control's type.
        unsafe { encoder.set(Control::VP9E_SET_SVC_PARAMETERS, layers) }?;
        Ok(encoder)
    }

    /// # Safety
    ///
    /// `control` must take a pointer to a `T`.
    unsafe fn set<T>(&mut self, control: Control, mut value: T) -> anyhow::Result<()> {
        // SAFETY: the caller vouches for the type, and libvpx copies the value.
        check(
            unsafe {
                ffi::vpx_codec_control_(&raw mut *self.context, control as i32, &raw mut value)
            },
            "encode layers",
        )
    }

    /// Layer `l` lives in slot `l`, and refers to its own last frame and to the layer below. On a
    /// keyframe it has only the layer below.
    fn references(is_key: bool) -> ffi::vpx_svc_ref_frame_config_t {
        let (own, below) = (
            |layer| layer as i32,
            |layer: usize| layer.saturating_sub(1) as i32,
        );
        ffi::vpx_svc_ref_frame_config_t {
            lst_fb_idx: per_layer(|layer| if is_key { below(layer) } else { own(layer) }),
            gld_fb_idx: per_layer(|layer| if is_key { own(layer) } else { below(layer) }),
            alt_fb_idx: per_layer(own),
            update_buffer_slot: per_layer(|layer| 1 << layer),
            update_last: [0; 5],
            update_golden: [0; 5],
            update_alt_ref: [0; 5],
            reference_last: per_layer(|_| 1),
            reference_golden: per_layer(|layer| (layer > 0 && !is_key).into()),
            reference_alt_ref: [0; 5],
            duration: per_layer(|_| 1),
        }
    }

    /// Encodes a picture in planar 4:2:0. Returns its superframe, and whether that is a keyframe.
    pub fn encode(&mut self, picture: &mut [u8]) -> anyhow::Result<(Vec<u8>, bool)> {
        let (width, height) = (u32::from(self.size.0), u32::from(self.size.1));
        ensure!(
            picture.len() == (width * height / 2 * 3) as usize,
            "a picture has the wrong size"
        );
        let (is_key, mut superframe) = (
            self.frames.is_multiple_of(self.keyframe_distance),
            Vec::new(),
        );
        let layer = ffi::vpx_svc_layer_id_t {
            spatial_layer_id: 0,
            temporal_layer_id: 0,
            temporal_layer_id_per_spatial: [0; 5],
        };
        // SAFETY: both controls get their own types. The image only points into `picture`, whose
        // length was checked, and without lag libvpx is done with it when `encode` returns. A
        // packet is valid until the next call, and its `frame` is read only if it is one.
        unsafe {
            self.set(Control::VP9E_SET_SVC_LAYER_ID, layer)?;
            self.set(
                Control::VP9E_SET_SVC_REF_FRAME_CONFIG,
                Self::references(is_key),
            )?;
            let mut image = MaybeUninit::zeroed();
            let image = ffi::vpx_img_wrap(
                image.as_mut_ptr(),
                ffi::vpx_img_fmt::VPX_IMG_FMT_I420,
                width,
                height,
                1,
                picture.as_mut_ptr(),
            );
            let flags = if is_key {
                ffi::VPX_EFLAG_FORCE_KF.into()
            } else {
                0
            };
            check(
                ffi::vpx_codec_encode(
                    &raw mut *self.context,
                    image,
                    self.frames.into(),
                    1,
                    flags,
                    ffi::VPX_DL_REALTIME.into(),
                ),
                "encode",
            )?;
            let mut position = ptr::null();
            while let Some(packet) =
                ffi::vpx_codec_get_cx_data(&raw mut *self.context, &raw mut position).as_ref()
            {
                if packet.kind == ffi::vpx_codec_cx_pkt_kind::VPX_CODEC_CX_FRAME_PKT {
                    superframe.extend_from_slice(slice::from_raw_parts(
                        packet.data.frame.buf.cast(),
                        packet.data.frame.sz as _,
                    ));
                }
            }
        }
        self.frames += 1;
        Ok((superframe, is_key))
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        // SAFETY: the context was initialised, and is not used again.
        unsafe { ffi::vpx_codec_destroy(&raw mut *self.context) };
    }
}
