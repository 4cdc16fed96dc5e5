/* The UDP lane's floor. It prints its port, and then sends back every datagram until it is ended. */
#include <arpa/inet.h>
#include <stdio.h>
#include <sys/socket.h>

int main(void) {
    static char datagram[65536];
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    struct sockaddr *any = (struct sockaddr *)&address;
    socklen_t length = sizeof address;
    int bound = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(bound, any, length) != 0 || getsockname(bound, any, &length) != 0) return 1;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    for (;;) {
        ssize_t size = recvfrom(bound, datagram, sizeof datagram, 0, any, &length);
        if (size >= 0) sendto(bound, datagram, (size_t)size, 0, any, length);
    }
}
