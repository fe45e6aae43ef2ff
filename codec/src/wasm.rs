//! The decoder's interface in WebAssembly, for the player page. `build-wasm` compiles it.
// Only for the exported names.
#![allow(unsafe_code)]

use std::cell::RefCell;

use crate::{Codec, Error, Size};

thread_local! {
    /// A group's pictures, and then its bytes.
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Returns the address of `length` bytes, where the caller is to put a group's pictures and then
/// its bytes.
#[unsafe(no_mangle)]
extern "C" fn reserve_group(length: usize) -> *mut u8 {
    BUFFER.with_borrow_mut(|buffer| {
        buffer.resize(length, 0);
        buffer.as_mut_ptr()
    })
}

/// Improves the pictures where they are. Returns 0, or 1 for [`Error::Shape`], or 2 for
/// [`Error::OtherBase`].
#[unsafe(no_mangle)]
extern "C" fn decode_group(width: usize, height: usize, pictures_length: usize) -> u32 {
    let decoded = BUFFER.with_borrow_mut(|buffer| {
        let parts = buffer.split_at_mut_checked(pictures_length);
        let (pictures, bytes) = parts.ok_or(Error::Shape)?;
        Codec::new(Size { width, height }).decode(pictures, bytes)
    });
    match decoded {
        Ok(()) => 0,
        Err(Error::Shape) => 1,
        Err(Error::OtherBase) => 2,
    }
}
