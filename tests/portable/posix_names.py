"""What Python has on Linux and lacks on Windows, by a comparison of the two at 3.11. Each is a regular expression."""

MODULES = ("fcntl", "grp", "pty", "pwd", "readline", "resource", "syslog", "termios", "tty")

NAMES = {
    "os": (
        "(CLD|EFD|GRND|MFD|POSIX|PRIO|RTLD|RWF|SCHED|SPLICE|ST|XATTR)_.*|EX_(?!OK).*|F_(LOCK|TEST|TLOCK|ULOCK)"
        "|O_(ACCMODE|ASYNC|CLOEXEC|DIRECT|DIRECTORY|.?SYNC|LARGEFILE|NDELAY|NO(ATIME|CTTY|FOLLOW|NBLOCK)|PATH|TMPFILE)"
        "|P_(ALL|PGID|PID|PIDFD)|SEEK_(DATA|HOLE)|W(?!_OK)[A-Z]+"
        "|(eventfd|posix|sched|memfd|pidfd)(_.*)?|[gs]et(e|re|res)?[ugs]id|[gs]et(pgid|pgrp|groups|priority)|.*xattr"
        "|[fl]?chown|chroot|confstr|copy_file_range|environb|fchdir|fchmod|fdatasync|fork|forkpty|f?pathconf"
        "|f?statvfs|fwalk|[gs]et_blocking|getenvb|getloadavg|getrandom|killpg|lockf|mkfifo|mknod|nice|openpty|pipe2"
        "|p(read|write)v?|readv|writev|register_at_fork|sendfile|splice|sync|sysconf|ttyname|uname|wait(3|4|id)?"
    ),
    "signal": (
        "SIG(?!ABRT|FPE|ILL|INT|SEGV|TERM|_DFL|_IGN).*|ITIMER_.*|alarm|[gs]etitimer|pause|(pidfd|pthread)_.*"
        "|sig(interrupt|pending|timedwait|wait|waitinfo)"
    ),
    "select": "E?POLL.*|PIPE_BUF|e?poll|kqueue",
    "socket": (
        "AF_(UNIX|NETLINK|PACKET|CAN|VSOCK)|C?MSG_(LEN|SPACE|DONTWAIT|MORE|NOSIGNAL)|SCM_.*|SOCK_(CLOEXEC|NONBLOCK)"
        "|SO_(BINDTODEVICE|PEERCRED|PRIORITY|REUSEPORT)|TCP_(CORK|QUICKACK|USER_TIMEOUT)|(recv|send)_fds"
    ),
    "time": "CLOCK_.*|clock_.*|pthread_getcpuclockid|tzset",
    "mmap": "(MADV|MAP|PROT)_.*",
}
