#!/busybox sh
# The first process of the guest of kernel_tests.py. It makes the host's files its root, under a layer in
# memory that takes all writes, and runs /exchange/job.
set -e
/busybox mkdir -p /bin /machine /changes /merged /exchange
/busybox --install -s /bin
for module in $(ls /drivers); do
    insmod "/drivers/$module"
done

if [ -n "$EXCHANGE" ]; then # User-Mode Linux
    mount -t hostfs -o "$EXCHANGE" exchange /exchange
    mount -t hostfs -o ro machine /machine
else
    NINE_P=trans=virtio,version=9p2000.L,msize=262144
    mount -t 9p -o $NINE_P exchange /exchange
    # Without the cache, every import would ask the host again.
    mount -t 9p -o $NINE_P,ro,cache=loose machine /machine
fi
touch /exchange/booted
mount -t tmpfs -o mode=755 changes /changes
mkdir /changes/files /changes/work
mount -t overlay -o lowerdir=/machine,upperdir=/changes/files,workdir=/changes/work root /merged

cd /merged
for entry in proc:proc sysfs:sys devtmpfs:dev tmpfs:run devpts:dev/pts tmpfs:dev/shm; do
    mkdir -p "${entry#*:}"
    mount -t "${entry%:*}" none "${entry#*:}"
done
ln -s /proc/self/fd dev/fd
mkdir -p run/exchange
mount -o move /exchange run/exchange
exec switch_root . /bin/sh /run/exchange/job
