//! Serves one connection over HTTP/1.1 or HTTP/2, and closes it when it has gone idle.

use std::convert::Infallible;
use std::io::{self, IoSlice, Read, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::Server;
use super::peers::PeerAuth;
use crate::tls::{self, Channel, Io};

const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an idle connection gets to shut down gracefully before it is dropped.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// A connection is idle unless it starts a request or moves this many bytes between two checks.
/// So a trickle of bytes does not keep it open.
const MIN_PROGRESS_BYTES: usize = 1024;
/// Checking twice in the idle timeout closes a connection after one to one and a half times that timeout.
const CHECKS_PER_IDLE_TIMEOUT: u32 = 2;

const HTTP1_MAX_BUFFER_BYTES: usize = 128 << 10;
const HTTP2_MAX_STREAMS: u32 = 128;
const HTTP2_STREAM_WINDOW_BYTES: u32 = 256 << 10;
/// Streams that wait for memory fill their own windows, and together they must not be able to fill the connection's.
const HTTP2_CONNECTION_WINDOW_BYTES: u32 = (HTTP2_MAX_STREAMS + 1) * HTTP2_STREAM_WINDOW_BYTES;

/// Counts as one of the server's open connections until it is dropped.
pub struct ConnectionGuard {
    server: Arc<Server>,
}

impl ConnectionGuard {
    pub fn new(server: &Arc<Server>) -> Self {
        server.open_connections.fetch_add(1, Relaxed);
        Self { server: server.clone() }
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.server.open_connections.fetch_sub(1, Relaxed);
    }
}

/// Answers 503 and closes the connection. It does not wait for the request, since that would keep one more connection
/// open.
pub fn refuse(socket: TcpStream) {
    const REPLY: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\r\n\
                         too many connections: try again, or raise store.maxConnections\n";
    let Ok(mut socket) = socket.into_std() else { return };

    // Closing a socket that has unread bytes would reset the connection, and the reply would be lost.
    let mut discarded = [0; 4096];
    let _ = socket.read(&mut discarded);
    let _ = socket.write(REPLY.as_bytes());
}

/// What the requests of one connection share.
struct ConnectionState {
    server: Arc<Server>,
    peer_auth: PeerAuth,
    /// The bytes read and written since the last check for idleness.
    progress_bytes: Arc<AtomicUsize>,
}

/// Serves a connection until the other end closes it, or it goes idle.
pub async fn serve(guard: ConnectionGuard, socket: TcpStream) {
    let server = &guard.server;
    let secrets = server.access.get();
    let accepting = timeout(TLS_HANDSHAKE_TIMEOUT, tls::accept(secrets.tls.as_ref(), socket));
    let Ok(Ok(Channel { io, binding })) = accepting.await else { return };

    let progress_bytes = Arc::new(AtomicUsize::new(0));
    let state = Arc::new(ConnectionState {
        server: server.clone(),
        peer_auth: PeerAuth::new(binding),
        progress_bytes: progress_bytes.clone(),
    });
    let service = service_fn(move |request| {
        let state = state.clone();
        async move {
            // A new request counts as progress, however small it is.
            state.progress_bytes.fetch_add(MIN_PROGRESS_BYTES, Relaxed);
            Ok::<_, Infallible>(state.server.handle(&state.peer_auth, request).await)
        }
    });

    let builder = connection_builder();
    let io = TokioIo::new(MeteredIo { io, progress_bytes: progress_bytes.clone() });
    let mut connection = pin!(builder.serve_connection(io, service));
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = wait_until_idle(server, &progress_bytes) => {}
    }

    connection.as_mut().graceful_shutdown();
    let _ = timeout(SHUTDOWN_TIMEOUT, connection).await;
}

fn connection_builder() -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(HTTP1_MAX_BUFFER_BYTES);
    builder
        .http2()
        .max_concurrent_streams(HTTP2_MAX_STREAMS)
        .initial_stream_window_size(HTTP2_STREAM_WINDOW_BYTES)
        .initial_connection_window_size(HTTP2_CONNECTION_WINDOW_BYTES);
    builder
}

/// Returns once the connection has made no progress for a whole idle timeout.
async fn wait_until_idle(server: &Server, progress_bytes: &AtomicUsize) {
    let mut idle_checks_in_a_row = 0;
    while idle_checks_in_a_row < CHECKS_PER_IDLE_TIMEOUT {
        let idle_timeout = server.connection_limits.read().idle_timeout;
        sleep(idle_timeout / CHECKS_PER_IDLE_TIMEOUT).await;
        if progress_bytes.swap(0, Relaxed) < MIN_PROGRESS_BYTES {
            idle_checks_in_a_row += 1;
        } else {
            idle_checks_in_a_row = 0;
        }
    }
}

/// Wraps a connection, and adds every byte that is read or written to `progress_bytes`.
struct MeteredIo {
    io: Box<dyn Io>,
    progress_bytes: Arc<AtomicUsize>,
}

impl AsyncRead for MeteredIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let filled_before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(context, buffer))?;
        self.progress_bytes.fetch_add(buffer.filled().len() - filled_before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for MeteredIo {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write_vectored(context, slices))?;
        self.progress_bytes.fetch_add(written, Relaxed);
        Poll::Ready(Ok(written))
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
