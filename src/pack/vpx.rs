//! The VP9 encoder of libvpx, set up for spatial layers. ffmpeg cannot ask for those.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::{array, ptr, slice};

use anyhow::ensure;
use vpx_sys::vp8e_enc_control_id as Control;
use vpx_sys::{self as ffi, vpx_codec_err_t};

use super::cascade::{FrameRole, QUANTIZERS};

/// The slowest that is safe: at 3, libvpx 1.12 crashes on some sizes, and 4 gains nothing.
const SPEED: i32 = 5;
const BYPASS: i32 = ffi::vp9e_temporal_layering_mode::VP9E_TEMPORAL_LAYERING_MODE_BYPASS as i32;

/// libvpx skips a layer that has no bitrate. The value does not matter, as quantizers are fixed.
const NOMINAL_KILOBITS: u32 = 300;

/// Each layer has twice the size of the one below. The benchmark compares three with one.
pub struct Encoder<const LAYERS: usize> {
    context: Box<ffi::vpx_codec_ctx_t>,
    size: (u16, u16),
    frames: u32,
}

fn check(status: vpx_codec_err_t, action: &str) -> anyhow::Result<()> {
    ensure!(
        status == vpx_codec_err_t::VPX_CODEC_OK,
        "libvpx cannot {action}: {status:?}"
    );
    Ok(())
}

impl<const LAYERS: usize> Encoder<LAYERS> {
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

    fn configure(config: &mut ffi::vpx_codec_enc_cfg_t) {
        config.g_threads = std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(8) as u32;
        // Without this, the lower layers do not decode alone.
        config.g_error_resilient = (LAYERS > 1).into();
        config.g_lag_in_frames = 0;
        (config.rc_dropframe_thresh, config.rc_resize_allowed) = (0, 0);
        // At equal quantizers, this mode's choices take 1.5% fewer bits than those of CBR.
        config.rc_end_usage = ffi::vpx_rc_mode::VPX_VBR;
        config.rc_target_bitrate = NOMINAL_KILOBITS * LAYERS as u32;
        config.rc_min_quantizer = *QUANTIZERS.start() as u32;
        config.rc_max_quantizer = *QUANTIZERS.end() as u32;
        // Keyframes come only when they are asked for.
        config.kf_mode = ffi::vpx_kf_mode::VPX_KF_DISABLED;
        config.kf_max_dist = i32::MAX as u32;
        config.ss_number_layers = LAYERS as u32;
        // libvpx takes references from its caller only if there are two layers of some kind.
        config.ts_number_layers = if LAYERS > 1 { 1 } else { 2 };
        config.temporal_layering_mode = BYPASS;
        config.ts_rate_decimator.fill(1);
        config.layer_target_bitrate.fill(NOMINAL_KILOBITS);
    }

    /// `colour_space` is as a VP9 keyframe states it.
    pub fn new(
        size: (u16, u16),
        (frames, seconds): (u32, u32),
        colour_space: i32,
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
            Self::configure(&mut config);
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
            frames: 0,
        };
        for (control, value) in [
            (Control::VP9E_SET_SVC, 1),
            (Control::VP8E_SET_CPUUSED, SPEED),
            (Control::VP9E_SET_SVC_INTER_LAYER_PRED, 0),
            (Control::VP9E_SET_COLOR_SPACE, colour_space),
        ] {
            // SAFETY: each of these controls takes an `int`.
            let status = unsafe {
                ffi::vpx_codec_control_(&raw mut *encoder.context, control as i32, value)
            };
            check(status, "encode layers")?;
        }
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

    /// Leaves libvpx's own rate control no choice.
    fn quantizers(role: FrameRole, levels: [i32; LAYERS]) -> ffi::vpx_svc_extra_cfg_t {
        // SAFETY: it consists of integers.
        let mut layers: ffi::vpx_svc_extra_cfg_t = unsafe { std::mem::zeroed() };
        layers.min_quantizers = Self::per_layer(|layer| role.quantizer(levels[layer]));
        layers.max_quantizers = layers.min_quantizers;
        layers.scaling_factor_num = Self::per_layer(|_| 1);
        layers.scaling_factor_den = Self::per_layer(|layer| 1 << (LAYERS - 1 - layer));
        layers.speed_per_layer = Self::per_layer(|_| SPEED);
        layers.temporal_layering_mode = BYPASS;
        layers
    }

    /// Slot `l` has the latest frame of layer `l`, which is what assembly shows, and slot
    /// `LAYERS + l` its latest anchor. A frame refers to one of the two, and to the layer below. On
    /// a keyframe it has only the layer below.
    fn references(role: FrameRole) -> ffi::vpx_svc_ref_frame_config_t {
        let is_key = role == FrameRole::Key;
        let is_anchor = is_key || role == FrameRole::Anchor;
        let latest = |layer: usize| layer as i32;
        let own = |layer| latest(layer) + if is_anchor { LAYERS as i32 } else { 0 };
        let below = |layer: usize| layer.saturating_sub(1) as i32;
        // libvpx writes only to slots that one of the three references names, used or not.
        ffi::vpx_svc_ref_frame_config_t {
            lst_fb_idx: Self::per_layer(|layer| if is_key { below(layer) } else { own(layer) }),
            gld_fb_idx: Self::per_layer(|layer| if is_key { own(layer) } else { below(layer) }),
            alt_fb_idx: Self::per_layer(latest),
            update_buffer_slot: Self::per_layer(|layer| 1 << latest(layer) | 1 << own(layer)),
            update_last: [0; 5],
            update_golden: [0; 5],
            update_alt_ref: [0; 5],
            reference_last: Self::per_layer(|_| 1),
            reference_golden: Self::per_layer(|layer| (layer > 0 && !is_key).into()),
            reference_alt_ref: [0; 5],
            duration: Self::per_layer(|_| 1),
        }
    }

    /// Encodes a picture in planar 4:2:0, with a quantizer level for each layer, as a superframe.
    pub fn encode(
        &mut self,
        picture: &mut [u8],
        role: FrameRole,
        levels: [i32; LAYERS],
    ) -> anyhow::Result<Vec<u8>> {
        let (width, height) = (u32::from(self.size.0), u32::from(self.size.1));
        ensure!(
            picture.len() == (width * height / 2 * 3) as usize,
            "a frame has the wrong resolution"
        );
        let mut superframe = Vec::new();
        let layer = ffi::vpx_svc_layer_id_t {
            spatial_layer_id: 0,
            temporal_layer_id: 0,
            temporal_layer_id_per_spatial: [0; 5],
        };
        // SAFETY: the controls get their own types. The image only points into `picture`, whose
        // length was checked, and without lag libvpx is done with it when `encode` returns. A
        // packet is valid until the next call, and its `frame` is read only if it is one.
        unsafe {
            self.set(
                Control::VP9E_SET_SVC_PARAMETERS,
                Self::quantizers(role, levels),
            )?;
            self.set(Control::VP9E_SET_SVC_LAYER_ID, layer)?;
            self.set(
                Control::VP9E_SET_SVC_REF_FRAME_CONFIG,
                Self::references(role),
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
            let flags = if role == FrameRole::Key {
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
        Ok(superframe)
    }
}

impl<const LAYERS: usize> Drop for Encoder<LAYERS> {
    fn drop(&mut self) {
        // SAFETY: the context was initialised, and is not used again.
        unsafe { ffi::vpx_codec_destroy(&raw mut *self.context) };
    }
}
