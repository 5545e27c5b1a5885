package snapshot

import (
	"errors"
	"io"
	"path/filepath"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// draftName is that of a part that is being written, and so has no ID yet.
const draftName = "draft"

// Write writes a state as a stream.
type Write func(io.Writer) error

// Take writes a snapshot. The application's state is nil if there is none. It comes first, so
// that a crash cannot leave the log's part to pass for the whole.
func (s *Shelf) Take(log *chain.Snapshot, app Write) error {
	s.taking.Lock()
	defer s.taking.Unlock()
	states := [numParts]Write{App: app, Log: func(w io.Writer) error {
		_, err := w.Write(log.Encode())
		return err
	}}
	var files []*file
	for _, part := range []Part{App, Log} {
		if states[part] == nil {
			continue
		}
		f, err := s.write(label{Height: log.Height(), Growth: log.Growth(), ChunkSize: s.chunkSize}, part, states[part])
		if err != nil {
			for _, f := range files {
				err = errors.Join(err, s.unlink(f.path))
			}
			return errors.Join(err, s.DropDraft())
		}
		files = append(files, f)
	}
	s.add(files...)
	return nil
}

// DropDraft removes what a Take that was cut short has left. None may be running.
func (s *Shelf) DropDraft() error { return s.unlink(filepath.Join(s.dir, draftName)) }

func (s *Shelf) write(l label, part Part, state Write) (*file, error) {
	draft := filepath.Join(s.dir, draftName)
	if err := s.unlink(draft); err != nil {
		return nil, err
	}
	out, err := s.create(draft, int(l.ChunkSize))
	if err != nil {
		return nil, err
	}
	w := &streamWriter{pieceWriter: out, label: l}
	var m *manifest
	if err = state(w); err == nil {
		m, err = w.finish()
	}
	if w.err = io.ErrClosedPipe; err != nil {
		return nil, errors.Join(err, out.Close())
	}
	f := &file{m, part, s.pathOf(l.Height, part, m.id)}
	return f, s.name(out, draft, f.path)
}

func (s *Shelf) create(path string, chunkSize int) (*pieceWriter, error) {
	if err := s.fs.MkdirAll(s.dir); err != nil {
		return nil, err
	}
	out, err := s.fs.OpenWriter(path)
	if err != nil {
		return nil, err
	}
	return &pieceWriter{out, vfs.Pages(chunkSize)}, nil
}

// name closes a file that is whole, and gives it its name for good.
func (s *Shelf) name(out vfs.Writer, from, to string) error {
	if err := errors.Join(out.Sync(), out.Close()); err != nil {
		return err
	}
	if err := s.fs.Rename(from, to); err != nil {
		return err
	}
	return s.fs.SyncDir(s.dir)
}
