//! Asks the kernel how much it holds for a socket's peer.
#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

use tokio::net::TcpStream;

/// The bytes that have been written and not yet acknowledged.
pub fn of(stream: &TcpStream) -> Option<usize> {
    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` through the pointer.
    let failed = unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) } != 0;
    if failed {
        return None;
    }
    usize::try_from(count).ok()
}
