#!/usr/bin/env bash
# perk batch on a real one-node SLURM, in network and mount namespaces of its own, on loopback alone.
# It needs root, and Debian's slurm-wlm, munge and iproute2. `make test-slurm` runs it.
set -euo pipefail
if [ "${1:-}" != inside ]; then
    exec unshare --net --mount --uts --pid --fork --kill-child --mount-proc bash "$0" inside
fi
PATH=$PWD/.venv/bin:$PATH
sample=$PWD/sample_data
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # SLURM resolves no name while 127.0.0.1 is the only address
hostname localhost
for folder in /run /etc/slurm; do mount -t tmpfs none $folder; done
mkdir -p /run/munge state spool
mungekey --create --keyfile munge.key
munged --force --key-file munge.key --log-file munge.log --pid-file munge.pid --seed-file munge.seed
cat > /etc/slurm/slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldLogFile=$work/controller.log
SlurmdLogFile=$work/node.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=short Nodes=localhost Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 > /etc/slurm/cgroup.conf
slurmctld
slurmd
for _ in $(seq 30); do sinfo --noheader | grep -q idle && break; sleep 1; done
sinfo

printf 'subject\timages\tkappa\n' > study.tsv
for subject in 1 2 3 4 5 6; do
    printf '%s\t%s\t%s\n' $subject "$sample/spgr*.nii.gz;$sample/dess*.nii.gz" "$sample/b1.nii.gz" >> study.tsv
done
same() { for map in local/sub-*/anat/*.nii.gz; do cmp "$map" "$1/${map#local/}"; done; }
perk batch study.tsv local participant --quiet

echo "Workers give the same maps, and every port is on the interface."
perk batch study.tsv workers participant --cluster slurm --jobs 2 --queue short --interface lo &
run=$!
while kill -0 $run 2>/dev/null; do ss --no-header --listening --tcp --numeric --processes >> ports; sleep 0.2; done
wait $run
same workers
grep -E 'perk|python' ports | awk '{print $4}' | sort -u | tee listening
test "$(wc -l < listening)" -ge 4
test -z "$(grep -v '^127.0.0.1:' listening)"

echo "Jobs that die before they connect end the run."
if timeout 200 perk batch study.tsv dead participant --cluster slurm --jobs 2 --interface lo \
    --job-directive=--export=PYTHONHOME=/nowhere 2> dead.log; then exit 1; fi
grep "before their workers connected" dead.log

echo "An unknown partition is refused."
if perk batch study.tsv refused participant --cluster slurm --queue none --interface lo 2> refused.log; then exit 1; fi
grep -i "invalid partition" refused.log

echo "A job array takes one CPU for each task."
sbatch --wait --array=1-2 --wrap 'perk batch study.tsv array participant --shard $SLURM_ARRAY_TASK_ID/2'
same array
grep -q '"threads": 1' array/sub-1/anat/sub-1_run.json
test -z "$(squeue --noheader --states=PENDING,RUNNING)"
echo "All passed."
