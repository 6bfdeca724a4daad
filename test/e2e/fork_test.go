package e2e

import (
	"bufio"
	"fmt"
	"io"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func TestForkCarriesProcessesMemoryAndDisk(t *testing.T) {
	t.Parallel()
	parent := newNode(t).create(api.CreateRequest{Image: "shell", Name: "parent", Env: map[string]string{"COLOUR": "teal"}})
	process := parent.start("secret=$RANDOM$RANDOM; echo $secret > synced; sync; touch ready; read word; echo $secret $word", true)
	parent.awaitFile("ready")
	secret := parent.sh("echo unsynced > unsynced; echo '10.1.1.1 mine' >> /etc/hosts; cat synced")

	children := parent.fork(3)
	output, _ := parent.finish(process, "parent\n")
	require.Equal(t, secret+" parent\n", output)
	parent.sh("echo later | tee synced > unsynced; sync")
	parent.terminate()

	for i, child := range children {
		assert.Equal(t, parent.ID, child.Parent)
		assert.Empty(t, child.Name)
		output, _ := child.finish(process, fmt.Sprintln(i))
		assert.Equal(t, fmt.Sprintln(secret, i), output)
		assert.Equal(t, secret+"\nunsynced\nteal\n2", child.sh("sync; echo 3 > /proc/sys/vm/drop_caches; cat synced unsynced; echo $COLOUR; grep -ce mine -e sb- /etc/hosts"))
		child.sh("echo " + child.ID + " > synced; sync")
	}
}

func TestForksOfForks(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	depth := sized(13, 3) // 13 is past the length at which a chain of disk layers is flattened
	var want []string
	for generation := range depth {
		want = append(want, strconv.Itoa(generation))
		b.sh(fmt.Sprintf("echo %d | tee -a on-disk >> /dev/shm/in-memory; seq %d > file-%[1]d; sync", generation, 1000*(generation+1)))
		parent := b
		b = parent.fork(1)[0]
		parent.terminate()
	}
	assert.Equal(t, want, strings.Fields(b.sh("cat /dev/shm/in-memory")))
	assert.Equal(t, want, strings.Fields(b.sh("echo 3 > /proc/sys/vm/drop_caches; cat on-disk")))
	assert.Equal(t, strconv.Itoa(1000*depth*(depth+1)/2), b.sh("cat file-* | wc -l"))
	assert.Less(t, strings.Count(strings.Join(names(b.dir()), " "), "scratch."), 12)
}

func TestOneParentForksAgainAndAgain(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	for round := range sized(12, 3) {
		// Some rounds change so much memory that the fork stores it before the pause. Other rounds change little.
		sum := parent.sh(fmt.Sprintf("head -c 1048576 /dev/urandom > /dev/shm/seed; cat $(yes /dev/shm/seed | head -n %d) > /dev/shm/data; echo %d >> log; sync; cat /dev/shm/data log | md5sum", []int{1, 20, 1, 1}[round%4], round))
		child := parent.fork(1)[0]
		require.Equal(t, sum, child.sh("echo 1 > /proc/sys/vm/drop_caches; cat /dev/shm/data log | md5sum"), "round %d", round)
		child.terminate()
	}
}

func TestForkWhileMemoryChanges(t *testing.T) {
	t.Parallel()
	parent := newNode(t).create(api.CreateRequest{Image: "python"})
	// The program writes one count to every page. A page that a fork missed would hold an older count than its neighbours.
	process := parent.start(`exec python -c '
import os
memory = bytearray(64 << 20)
count = 0
while not os.path.exists("stop"):
    assert memory[::4096] == bytes([count]) * 16384
    count = (count + 1) % 251
    memory[::4096] = bytes([count]) * 16384
    if count == 2: open("ready", "w").close()
print("whole")'`, false)
	parent.awaitFile("ready")
	child := parent.fork(1)[0]
	for _, b := range []*testSandbox{child.fork(1)[0], parent.fork(1)[0], child, parent} {
		b.sh("sleep 0.5; touch stop")
		output, _ := b.finish(process, "")
		require.Equal(t, "whole\n", output)
	}
}

func TestForksAreUnique(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	// The process draws random values in a tight loop. It prints the first value that it draws after the host name has changed.
	process := parent.start(`touch ready; me=$(hostname)
		while read now < /proc/sys/kernel/hostname; read drawn < /proc/sys/kernel/random/uuid; [ $now = $me ]; do :; done; echo $drawn`, false)
	parent.awaitFile("ready")
	parent.sh("sleep 1")

	seen := map[string]bool{parent.sh("cat /etc/machine-id"): true, parent.Token: true}
	for _, child := range parent.fork(sized(8, 3)) {
		drawn, _ := child.finish(process, "")
		facts := strings.Fields(child.sh("head -c 16 /dev/urandom | md5sum | cut -c-32; cat /etc/machine-id /etc/hostname; hostname"))
		require.Equal(t, []string{child.ID, child.ID}, facts[2:])
		for _, value := range []string{drawn, facts[0], facts[1], child.Token} {
			require.False(t, seen[value], "%q came twice", value)
			seen[value] = true
		}
	}
}

func TestClockIsSetOnRestore(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	n.shell()
	time.Sleep(10 * time.Second) // the snapshot is at least this old

	check := func(b *testSandbox) {
		before := time.Now()
		seconds, err := strconv.ParseInt(b.sh("date +%s"), 10, 64)
		require.NoError(t, err)
		// date rounds down, by up to a second.
		require.WithinRange(t, time.Unix(seconds, 0), before.Add(-2*time.Second), time.Now().Add(time.Second))
	}
	b := n.shell()
	check(b)
	check(b.fork(1)[0])
	check(b)
}

func TestStreamSurvivesForks(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	reader, writer := io.Pipe()
	go func() {
		_, err := parent.api().Stream(t.Context(), streamOf("i=0; until [ -e stop ]; do seq $i $((i + 19999)); i=$((i + 20000)); done"), client.Stdio{Stdout: writer})
		writer.CloseWithError(err)
	}()
	lines := bufio.NewScanner(reader)
	require.True(t, lines.Scan())
	verdict := make(chan error)
	go func() {
		count := 1
		for ; lines.Scan(); count++ {
			if lines.Text() != strconv.Itoa(count) {
				reader.CloseWithError(fmt.Errorf("line %d is %q", count, lines.Text()))
			}
		}
		if lines.Err() == nil && count%20000 != 0 {
			verdict <- fmt.Errorf("the stream ended after %d lines", count)
		}
		verdict <- lines.Err()
	}()

	for range sized(4, 2) {
		for _, child := range parent.fork(sized(2, 1)) {
			// In a child nobody reads the command's output, but the command must still run to its end.
			require.Equal(t, "ended", child.sh("touch stop; while ps -o args | grep -q '[s]eq'; do sleep 0.1; done; echo ended"))
			child.terminate()
		}
	}
	parent.sh("touch stop")
	require.NoError(t, <-verdict)
}

func TestTransferSurvivesForks(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	content := randomBytes(3 << 20)
	reader, writer := io.Pipe()
	written := make(chan error)
	go func() { written <- parent.api().WriteFile(t.Context(), "file", reader, 0) }()
	for part := range 3 {
		_, err := writer.Write(content[part<<20:][:1<<20])
		require.NoError(t, err)
		require.Empty(t, parent.fork(1)[0].sh("ls -A"), "a child does not see a partly written file")
	}
	require.NoError(t, writer.Close())
	require.NoError(t, <-written)
	require.True(t, parent.read("file") == string(content))
}

func TestChildrenShareMemory(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	const size = 96 << 20
	parent.sh("head -c 1048576 /dev/urandom > /dev/shm/seed; cat $(yes /dev/shm/seed | head -n 96) > /dev/shm/data")
	children := parent.fork(3)
	parent.terminate()
	for _, child := range children {
		child.sh("cat /dev/shm/data > /dev/null")
	}

	metering, err := n.Metering(t.Context())
	require.NoError(t, err)
	require.Len(t, metering.Sandboxes, 3)
	require.Greater(t, metering.Total.SharedMemoryBytes, int64(size))
	require.LessOrEqual(t, metering.Total.SharedMemoryBytes, int64(256<<20), "the three children share one copy")
	for _, child := range children {
		require.Less(t, anonymousMemory(t, child.pid()), int64(size*3/4))
	}

	// A child's shared pages are not among its private pages. They must still reach a grandchild after the daemon restarts.
	sum := children[0].sh("head -c 20M /dev/shm/data > /dev/shm/more; cat /dev/shm/more /dev/shm/data | tail -c +19000000 | head -c 4M | md5sum")
	n.restart(syscall.SIGKILL)
	require.Equal(t, sum, children[0].fork(1)[0].sh("cat /dev/shm/more /dev/shm/data | tail -c +19000000 | head -c 4M | md5sum"))
}

func TestAgentAChildHasAllOfItsStandardInput(t *testing.T) {
	t.Parallel()
	parent := newNode(t).shell()
	request := api.ExecRequest{Command: "until [ -e go ]; do sleep 0.2; done; wc -c < /dev/stdin", Stdin: strings.Repeat("x", 1_000_000), User: "nobody"}
	process, err := parent.api().Start(t.Context(), api.ProcessRequest{ExecRequest: request})
	require.NoError(t, err)
	child := parent.fork(1)[0]
	child.sh("touch go")
	output, _ := child.finish(process.ID, "")
	require.Equal(t, "1000000\n", output)
}
