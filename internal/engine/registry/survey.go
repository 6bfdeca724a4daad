package registry

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"mitos.run/mitos/internal/vm/scope"
)

// Folder is a folder that an earlier daemon left: a VM's, or a paused sandbox's.
type Folder struct {
	Dir string
	// Paused says that the folder holds a snapshot, and not a VM.
	Paused bool
	Record Record
	// Failure says why the folder's record cannot be read. It is fs.ErrNotExist if there is no record.
	Failure error
}

// Survey sorts the folders that an earlier daemon left. Making it changes nothing on disk.
type Survey struct {
	// Current has the newest folder of each sandbox.
	Current []Folder
	// Unreadable has the folders whose record exists but cannot be read. They may hold a user's work, and must be left alone.
	Unreadable []Folder
	// Leftovers has the folders that no sandbox needs. Their records must be removed in this order, so that a second crash changes no verdict.
	Leftovers []Folder
}

// TakeSurvey reads the record in every sandbox's folder.
func TakeSurvey(records RecordStore, scopes []*scope.Scope) (survey Survey, _ error) {
	folders, err := listFolders(scopes)
	if err != nil {
		return survey, err
	}
	newest := map[string]Folder{}
	for _, folder := range folders {
		folder.Record, folder.Failure = records.Read(folder.Dir)
		other, twice := newest[folder.Record.ID]
		switch {
		case errors.Is(folder.Failure, fs.ErrNotExist):
			survey.Leftovers = append(survey.Leftovers, folder)
		case errors.Is(folder.Failure, syscall.EMFILE) || errors.Is(folder.Failure, syscall.ENFILE) || errors.Is(folder.Failure, syscall.ENOMEM):
			return survey, folder.Failure // this says nothing of the folder, and the other records would not read either
		case folder.Failure != nil:
			survey.Unreadable = append(survey.Unreadable, folder)
		case twice && other.Record.Generation > folder.Record.Generation:
			survey.Leftovers = append(survey.Leftovers, folder)
		default:
			if twice {
				survey.Leftovers = append(survey.Leftovers, other)
			}
			newest[folder.Record.ID] = folder
		}
	}
	for _, first := range newest {
		if len(first.Record.UnfinishedFork) == 0 {
			continue
		}
		// The first child comes last, because its record is what marks the others.
		for _, id := range slices.Concat(first.Record.UnfinishedFork, []string{first.Record.ID}) {
			// A child of a later generation has been served, by a daemon that could not read the first child's record.
			if child, found := newest[id]; found && child.Record.Generation == 0 {
				survey.Leftovers = append(survey.Leftovers, child)
				delete(newest, id)
			}
		}
	}
	for _, folder := range newest {
		// A sandbox that was to end is still needed if it has a workspace to commit.
		if folder.Record.EndsAtRestart && folder.Record.Workspace.Name == "" {
			survey.Leftovers = append(survey.Leftovers, folder)
		} else {
			survey.Current = append(survey.Current, folder)
		}
	}
	return survey, nil
}

func listFolders(scopes []*scope.Scope) (folders []Folder, _ error) {
	for _, family := range scopes {
		for _, parent := range []Folder{{Dir: family.VMs()}, {Dir: family.Paused(), Paused: true}} {
			entries, err := os.ReadDir(parent.Dir)
			if err != nil {
				return nil, err
			}
			for _, entry := range entries {
				folders = append(folders, Folder{Dir: filepath.Join(parent.Dir, entry.Name()), Paused: parent.Paused})
			}
		}
	}
	return folders, nil
}
