// receive epoll|io_uring ADDRESS PORT BYTES: prints the CPU seconds that each GB took to receive.

#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <liburing.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>

enum { SOCKETS = 8, READ_BYTES = 400 << 10 };

static int sockets[SOCKETS];
static char buffers[SOCKETS][READ_BYTES];

static long with_epoll(long wanted) {
    int poller = epoll_create1(0);
    for (int at = 0; at < SOCKETS; at++) {
        struct epoll_event event = {.events = EPOLLIN, .data.u32 = at};
        if (epoll_ctl(poller, EPOLL_CTL_ADD, sockets[at], &event)) err(1, "epoll");
    }
    long total = 0;
    while (total < wanted) {
        struct epoll_event ready[SOCKETS];
        for (int left = epoll_wait(poller, ready, SOCKETS, -1); left > 0; left--) {
            int at = ready[left - 1].data.u32;
            long got = recv(sockets[at], buffers[at], READ_BYTES, MSG_DONTWAIT);
            if (got <= 0) errx(1, "a connection ended");
            total += got;
        }
    }
    return total;
}

static void ask(struct io_uring *ring, int at) {
    struct io_uring_sqe *request = io_uring_get_sqe(ring);
    io_uring_prep_recv(request, sockets[at], buffers[at], READ_BYTES, 0);
    io_uring_sqe_set_data64(request, at);
}

static long with_io_uring(long wanted) {
    struct io_uring ring;
    unsigned flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN;
    if ((errno = -io_uring_queue_init(2 * SOCKETS, &ring, flags))) err(1, "io_uring");
    for (int at = 0; at < SOCKETS; at++) ask(&ring, at);
    long total = 0;
    while (total < wanted) {
        io_uring_submit_and_wait(&ring, 1);
        struct io_uring_cqe *done;
        unsigned head, count = 0;
        io_uring_for_each_cqe(&ring, head, done) {
            if (done->res <= 0) errx(1, "a connection ended");
            total += done->res;
            ask(&ring, io_uring_cqe_get_data64(done));
            count++;
        }
        io_uring_cq_advance(&ring, count);
    }
    return total;
}

int main(int count, char **arguments) {
    if (count != 5) errx(2, "usage: receive epoll|io_uring ADDRESS PORT BYTES");
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(arguments[3]))};
    inet_pton(AF_INET, arguments[2], &address.sin_addr);
    for (int at = 0; at < SOCKETS; at++) {
        sockets[at] = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(sockets[at], (struct sockaddr *)&address, sizeof address)) err(1, "connect");
    }
    long wanted = atol(arguments[4]);
    long total = strcmp(arguments[1], "epoll") ? with_io_uring(wanted) : with_epoll(wanted);
    printf("%f\n", (double)clock() / CLOCKS_PER_SEC / total * 1e9);
}
