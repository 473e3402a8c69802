/* Preloaded into User-Mode Linux, so that a second in it lasts SLOWDOWN real ones.
 * It keeps time with these two calls alone. libfaketime, which does this for QEMU, hangs it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

#define BILLION 1000000000LL

static int (*real_gettime)(clockid_t, struct timespec *);
static int (*real_settime)(timer_t, int, const struct itimerspec *, struct itimerspec *);

__attribute__((constructor)) static void find_real_calls(void)
{
    real_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    real_settime = dlsym(RTLD_NEXT, "timer_settime");
}

/* In integers, because a kernel does not save the floating-point registers. */
static struct timespec scaled(struct timespec time, int times, int over)
{
    long long ns = (time.tv_sec * BILLION + time.tv_nsec) * times / over;
    return (struct timespec){ns / BILLION, ns % BILLION};
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
    int status = real_gettime(clock, now);
    if (status == 0 && clock == CLOCK_MONOTONIC)
        *now = scaled(*now, 1, SLOWDOWN);
    return status;
}

int timer_settime(timer_t timer, int flags, const struct itimerspec *wanted, struct itimerspec *old)
{
    struct itimerspec longer = {scaled(wanted->it_interval, SLOWDOWN, 1), scaled(wanted->it_value, SLOWDOWN, 1)};
    return real_settime(timer, flags, &longer, old);
}
