//! The bound on connections.
//!
//! Many clients never close theirs. Nothing is kept for a connection, and gRPC clients reconnect by
//! themselves, so at the bound the one that has been idle longest is simply closed.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::Stream;
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Connected, TlsConnectInfo};
use tonic::{Code, Request};

use crate::status::status;

/// A connection that was used more recently than this is likely in the middle of something.
const IDLE_AFTER: Duration = Duration::from_millis(500);
/// Connections past the bound that are let in only to be told so.
const REFUSALS_AT_ONCE: usize = 64;
/// Accepting fails while the process is out of file handles.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Link {
    from: IpAddr,
    /// The bound, if this connection is over it.
    refused: Option<usize>,
    /// Calls in progress, and when one last ended or bytes last moved.
    usage: Mutex<(usize, Instant)>,
    is_closed: AtomicBool,
    reader: AtomicWaker,
}

impl Link {
    fn update(&self, calls: isize) {
        let usage = &mut *self.usage.lock();
        *usage = (usage.0.saturating_add_signed(calls), Instant::now());
    }

    fn idle_since(&self) -> Option<Instant> {
        let (calls, since) = *self.usage.lock();
        (calls == 0 && since.elapsed() >= IDLE_AFTER).then_some(since)
    }

    fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        self.reader.wake();
    }
}

/// Keeps its connection from counting as idle.
pub(crate) struct Call(Arc<Link>);

impl Call {
    pub(crate) fn begin<T>(request: &Request<T>) -> crate::Result<Self> {
        let extensions = request.extensions();
        let link = extensions
            .get::<Arc<Link>>()
            .or_else(|| extensions.get::<TlsConnectInfo<Arc<Link>>>().map(TlsConnectInfo::get_ref));
        let link =
            link.ok_or_else(|| crate::status::internal("a call came without a connection"))?;
        if let Some(bound) = link.refused {
            return Err(status(
                Code::ResourceExhausted,
                format!(
                    "the server has its limit of {bound} busy connections; connect again later"
                ),
            ));
        }
        link.update(1);
        Ok(Self(link.clone()))
    }

    pub(crate) fn from(&self) -> IpAddr {
        self.0.from
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.0.update(-1);
    }
}

pub(crate) fn accept(
    listener: TcpListener,
    bound: usize,
) -> impl Stream<Item = io::Result<Connection>> {
    futures::stream::unfold(
        (listener, Vec::<Weak<Link>>::new()),
        move |(listener, mut links)| async move {
            loop {
                let Ok((socket, from)) = listener
                    .accept()
                    .await
                    .inspect_err(|error| tracing::warn!("cannot accept a connection: {error}"))
                else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let (admitted, refused) = make_room(&mut links, bound);
                if admitted >= bound && refused >= REFUSALS_AT_ONCE
                    || socket.set_nodelay(true).is_err()
                {
                    continue;
                }
                let link = Arc::new(Link {
                    from: from.ip(),
                    refused: (admitted >= bound).then_some(bound),
                    usage: Mutex::new((0, Instant::now())),
                    is_closed: false.into(),
                    reader: AtomicWaker::new(),
                });
                if link.refused.is_some() {
                    // Closed soon, so that its client tries afresh.
                    let link = link.clone();
                    tokio::spawn(async move {
                        tokio::time::sleep(IDLE_AFTER * 2).await;
                        link.close();
                    });
                }
                links.push(Arc::downgrade(&link));
                return Some((Ok(Connection { socket, link }), (listener, links)));
            }
        },
    )
}

/// Returns how many connections are admitted and how many refused.
fn make_room(links: &mut Vec<Weak<Link>>, bound: usize) -> (usize, usize) {
    let open = links
        .iter()
        .filter_map(Weak::upgrade)
        .filter(|link| !link.is_closed.load(Ordering::Acquire));
    let (refused, admitted): (Vec<_>, Vec<_>) = open.partition(|link| link.refused.is_some());
    *links = admitted.iter().chain(&refused).map(Arc::downgrade).collect();
    let idle = admitted
        .iter()
        .filter(|_| admitted.len() >= bound)
        .filter_map(|link| Some((link.idle_since()?, link)));
    let closed = idle.min_by_key(|(since, _)| *since).inspect(|(_, link)| link.close());
    (admitted.len() - usize::from(closed.is_some()), refused.len())
}

pub(crate) struct Connection {
    socket: TcpStream,
    link: Arc<Link>,
}

impl Connected for Connection {
    type ConnectInfo = Arc<Link>;

    fn connect_info(&self) -> Arc<Link> {
        self.link.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.link.reader.register(context.waker());
        if self.link.is_closed.load(Ordering::Acquire) {
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // The end of a reply is still being sent after its call has ended.
        self.link.update(0);
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
