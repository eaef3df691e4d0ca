//! One connection, and the limits on it.

use std::convert::Infallible;
use std::io::{self, IoSlice, Read, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::{Server, Session};
use crate::tls::{self, Io};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// A connection is idle unless it starts a request or moves this many bytes, so that a trickle does not keep it open.
const PROGRESS: usize = 1024;
const STREAMS: u32 = 128;
const WINDOW: u32 = 256 << 10;
const LAST_WORDS: Duration = Duration::from_secs(1);

/// Counts as one connection until dropped.
pub struct Seat(Arc<Server>);

impl Seat {
    pub fn take(server: &Arc<Server>) -> Self {
        server.connections.fetch_add(1, Relaxed);
        Self(server.clone())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

/// Without waiting for the request, since that would be one more connection to keep.
pub fn turn_away(socket: TcpStream) {
    const REPLY: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\r\n\
                         too many connections: try again, or raise store.maxConnections\n";
    if let Ok(mut socket) = socket.into_std() {
        // Closing on unread bytes would reset the connection, and the reply with it.
        let _ = (socket.read(&mut [0; 4096]), socket.write(REPLY.as_bytes()));
    }
}

pub async fn serve(seat: Seat, socket: TcpStream) {
    let (server, secrets) = (&seat.0, seat.0.access.get());
    let Ok(Ok((io, binding))) = timeout(HANDSHAKE, tls::accept(secrets.tls.as_ref(), socket)).await else { return };
    let moved = Arc::new(AtomicUsize::new(0));
    let shared = Arc::new((server.clone(), Session::new(binding), moved.clone()));
    let service = service_fn(move |request| {
        let shared = shared.clone();
        async move {
            let (server, session, moved) = &*shared;
            moved.fetch_add(PROGRESS, Relaxed);
            Ok::<_, Infallible>(server.answer(session, request).await)
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(128 << 10);
    // Streams that wait for their turn fill their windows, and must not be able to fill the connection's.
    builder
        .http2()
        .max_concurrent_streams(STREAMS)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size((STREAMS + 1) * WINDOW);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(Metered { io, moved: moved.clone() }), service));
    let goes_idle = async {
        // Looking twice in the idle time closes a connection after one to one and a half times it.
        let mut still = 0;
        while still < 2 {
            let idle = server.bounds.read().idle;
            sleep(idle / 2).await;
            still = if moved.swap(0, Relaxed) < PROGRESS { still + 1 } else { 0 };
        }
    };
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = goes_idle => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LAST_WORDS, connection).await;
}

struct Metered {
    io: Box<dyn Io>,
    moved: Arc<AtomicUsize>,
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.io).poll_read(context, buffer);
        result.map_ok(|()| _ = self.moved.fetch_add(buffer.filled().len() - before, Relaxed))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(context, slices).map_ok(|written| {
            self.moved.fetch_add(written, Relaxed);
            written
        })
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
