//! Lets another process learn at once that a thread has died.
//!
//! A pipe or a pidfd tells only after the kernel has freed the dead process's memory and closed its
//! sockets, which can take a few tenths of a second. A robust mutex is released before any of that.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr;

use rustix::fs::{MemfdFlags, fstat, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

const SIZE: usize = size_of::<libc::pthread_mutex_t>();

/// A robust mutex in a shared file, which the thread that made it holds. It cannot leave that thread.
#[derive(Debug)]
pub struct Lifeline {
    file: OwnedFd,
    mutex: *mut libc::pthread_mutex_t,
}

impl Lifeline {
    pub fn hold() -> io::Result<Self> {
        let file = memfd_create(c"lifeline", MemfdFlags::CLOEXEC)?;
        ftruncate(&file, SIZE as u64)?;
        let mutex = map(&file)?;
        // SAFETY: `mutex` is a new mapping that nobody else has yet, and `attributes` is initialised
        // before it is used. With these valid arguments only the last two calls can fail.
        let error = unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_mutexattr_init(&mut attributes);
            libc::pthread_mutexattr_setpshared(&mut attributes, libc::PTHREAD_PROCESS_SHARED);
            libc::pthread_mutexattr_setrobust(&mut attributes, libc::PTHREAD_MUTEX_ROBUST);
            match libc::pthread_mutex_init(mutex, &attributes) {
                0 => libc::pthread_mutex_lock(mutex),
                error => error,
            }
        };
        match error {
            0 => Ok(Self { file, mutex }),
            _ => Err(io::Error::from_raw_os_error(error)),
        }
    }

    /// Returns when the lifeline that `file` came from has been dropped, or its thread has died.
    /// The mutex then stays mapped and locked, so a process should call this only once.
    pub fn wait_for_end(file: OwnedFd) -> io::Result<()> {
        if fstat(&file)?.st_size != SIZE as _ {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mutex = map(&file)?;
        // SAFETY: the mapping has a mutex's size and alignment, and is never unmapped. The C library
        // follows no pointer that it finds in a mutex which it does not yet hold.
        match unsafe { libc::pthread_mutex_lock(mutex) } {
            0 | libc::EOWNERDEAD => Ok(()),
            error => Err(io::Error::from_raw_os_error(error)),
        }
    }
}

impl AsFd for Lifeline {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        // SAFETY: this thread holds the mutex. Unlocking takes it off the thread's robust list, and
        // nothing else points into the mapping.
        unsafe {
            libc::pthread_mutex_unlock(self.mutex);
            let _ = munmap(self.mutex.cast(), SIZE);
        }
    }
}

fn map(file: &OwnedFd) -> io::Result<*mut libc::pthread_mutex_t> {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses the address, so no existing memory is affected.
    Ok(unsafe { mmap(ptr::null_mut(), SIZE, access, MapFlags::SHARED, file, 0) }?.cast())
}
