// A key-value server on hashicorp/raft. It knows nothing of raftlab: kv.toml describes it.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

type entry struct{ Key, Value string }

// store is the state machine.
type store struct {
	sync.RWMutex
	values map[string]string
}

func (s *store) Apply(record *raft.Log) any {
	var e entry
	check(json.Unmarshal(record.Data, &e))
	s.Lock()
	defer s.Unlock()
	s.values[e.Key] = e.Value
	return nil
}

func (s *store) Snapshot() (raft.FSMSnapshot, error) {
	s.RLock()
	defer s.RUnlock()
	data, err := json.Marshal(s.values)
	return snapshot(data), err
}

func (s *store) Restore(source io.ReadCloser) error {
	s.Lock()
	defer s.Unlock()
	s.values = map[string]string{}
	return json.NewDecoder(source).Decode(&s.values)
}

type snapshot []byte

func (data snapshot) Persist(sink raft.SnapshotSink) error {
	if _, err := sink.Write(data); err != nil {
		sink.Cancel()
		return err
	}
	return sink.Close()
}

func (snapshot) Release() {}

func main() {
	id := flag.String("id", "", "this member's name")
	folder := flag.String("data", "", "the folder of its log")
	raftAddress := flag.String("raft", "", "HOST:PORT to listen on for peers")
	httpAddress := flag.String("http", "", "HOST:PORT to listen on for clients")
	cluster := flag.String("cluster", "", "NAME=HOST:PORT of every member, with commas between")
	timeout := flag.Duration("timeout", time.Second, "the least election timeout")
	flag.Parse()

	var members raft.Configuration
	var advertised *net.TCPAddr
	for _, member := range strings.Split(*cluster, ",") {
		name, address, _ := strings.Cut(member, "=")
		server := raft.Server{ID: raft.ServerID(name), Address: raft.ServerAddress(address)}
		members.Servers = append(members.Servers, server)
		if name == *id {
			advertised = must(net.ResolveTCPAddr("tcp", address))
		}
	}
	if advertised == nil {
		log.Fatalf("--cluster does not list %q", *id)
	}
	config := raft.DefaultConfig()
	config.LocalID, config.LogLevel = raft.ServerID(*id), "INFO"
	config.HeartbeatTimeout, config.ElectionTimeout = *timeout, *timeout
	config.LeaderLeaseTimeout = *timeout

	state := &store{values: map[string]string{}}
	disk := must(raftboltdb.NewBoltStore(filepath.Join(*folder, "raft.db")))
	snapshots := must(raft.NewFileSnapshotStore(*folder, 1, os.Stderr))
	transport := must(raft.NewTCPTransport(*raftAddress, advertised, 3, 10*time.Second, os.Stderr))
	node := must(raft.NewRaft(config, state, disk, disk, snapshots, transport))
	if err := node.BootstrapCluster(members).Error(); !errors.Is(err, raft.ErrCantBootstrap) {
		check(err)
	}

	http.HandleFunc("/status", func(w http.ResponseWriter, _ *http.Request) {
		stats := node.Stats()
		json.NewEncoder(w).Encode(map[string]any{"state": stats["state"], "stats": stats})
	})
	http.HandleFunc("/keys/", func(w http.ResponseWriter, r *http.Request) {
		key := strings.TrimPrefix(r.URL.Path, "/keys/")
		if r.Method == http.MethodPut {
			put(node, key, w, r)
			return
		}
		if r.URL.Query().Has("consistent") {
			if err := confirmLeadership(node); err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
		}
		state.RLock()
		value, found := state.values[key]
		state.RUnlock()
		if !found {
			w.WriteHeader(http.StatusNotFound)
		}
		io.WriteString(w, value)
	})
	go func() { log.Fatal(http.ListenAndServe(*httpAddress, nil)) }()

	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	<-stop
	if node.State() == raft.Leader {
		log.Print("handed over: ", node.LeadershipTransfer().Error())
	}
}

// appliedTerm is the last term in which this member, as the leader, has applied an entry.
var appliedTerm atomic.Uint64

// confirmLeadership makes the next read linearizable, as in section 6.4 of Ongaro's thesis.
func confirmLeadership(node *raft.Raft) error {
	if term := node.CurrentTerm(); term != appliedTerm.Load() {
		if err := node.Barrier(0).Error(); err != nil {
			return err
		}
		appliedTerm.Store(term)
	}
	return node.VerifyLeader().Error()
}

func put(node *raft.Raft, key string, w http.ResponseWriter, r *http.Request) {
	value, err := io.ReadAll(r.Body)
	if err == nil {
		err = node.Apply(must(json.Marshal(entry{key, string(value)})), 0).Error()
	}
	// A leader that loses office may have passed the entry on, so only these errors are a sure no.
	if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipTransferInProgress) {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
