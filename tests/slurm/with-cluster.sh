#!/usr/bin/env bash
# Run a command beside a one-node Slurm cluster of its own.
#
# The cluster lives in new network and process namespaces: loopback is its only interface, and
# every daemon and job ends when the command does.
set -euo pipefail

if [[ -z "${TORCHCOP_SLURM:-}" ]]; then
    for program in slurmctld slurmd sbatch munged ip; do
        command -v "$program" >/dev/null || {
            echo "$program is missing: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2
            exit 1
        }
    done
    state=$(mktemp -d)
    trap 'rm -rf "$state"' EXIT
    TORCHCOP_SLURM=$state unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
    exit
fi

state=$TORCHCOP_SLURM
chmod 755 "$state"
hostname localhost
ip link set lo up
# getaddrinfo(AI_ADDRCONFIG), which Slurm uses, wants an IPv4 address other than 127.0.0.1.
ip address add 127.0.0.2/8 dev lo

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits for its credential to expire.
AuthInfo=socket=$state/munge.socket,cred_expire=10
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=32768
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=1
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=urgent Nodes=localhost PriorityTier=2 State=UP
CONF

mungekey --create --keyfile "$state/munge.key"
munged --key-file "$state/munge.key" --socket "$state/munge.socket" --pid-file "$state/munge.pid" \
    --log-file "$state/munge.log" --seed-file "$state/munge.seed"
slurmctld
slurmd

for _ in $(seq 30); do
    if [[ "$(sinfo --noheader --format %T)" == idle ]]; then
        "$@"
        exit
    fi
    sleep 1
done
tail "$state"/*.log >&2
echo "the Slurm node did not come up" >&2
exit 1
