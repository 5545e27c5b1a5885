package trace

import (
	"cmp"
	_ "embed" // the page's parts
	"html/template"
	"io"
	"slices"

	"github.com/dbft/dbft/instance"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string
	//go:embed model.js
	modelJS string
	//go:embed story.js
	storyJS string
	//go:embed draw.js
	drawJS string
	//go:embed controls.js
	controlsJS string
)

// pageData is the run as the page's script reads it.
type pageData struct {
	Behaviors []string `json:"behaviors"`
	Omitted   int      `json:"-"`
	// The thresholds, named as in instance.Group.
	OneCorrect    int `json:"oneCorrect"`
	MostlyCorrect int `json:"mostlyCorrect"`
	EchoQuorum    int `json:"echoQuorum"`
	Quorum        int `json:"quorum"`
	// Words holds each text once. Rows refer to it by position.
	Words []string `json:"words"`
	// Rows has an event each, with the columns that model.js names.
	Rows [][10]int64 `json:"rows"`
}

// WriteHTML writes the page.
func (r *Recorder) WriteHTML(w io.Writer) error {
	page, err := template.New("page").Parse(pageHTML)
	if err != nil {
		return err
	}
	return page.Execute(w, struct {
		Run
		Group  instance.Group
		Data   pageData
		Style  template.CSS
		Script template.JS
	}{r.run, r.group(), r.data(), template.CSS(pageCSS), template.JS(modelJS + storyJS + drawJS + controlsJS)})
}

func (r *Recorder) group() instance.Group { return instance.Group{N: len(r.run.Behaviors)} }

func (r *Recorder) data() pageData {
	g := r.group()
	data := pageData{
		Behaviors: r.run.Behaviors, Omitted: r.omitted, Words: []string{""}, Rows: [][10]int64{},
		OneCorrect: g.OneCorrect(), MostlyCorrect: g.MostlyCorrect(), EchoQuorum: g.EchoQuorum(), Quorum: g.Quorum(),
	}
	positions := map[string]int64{"": 0}
	word := func(text string) int64 {
		if _, ok := positions[text]; !ok {
			positions[text] = int64(len(data.Words))
			data.Words = append(data.Words, text)
		}
		return positions[text]
	}
	byTime := func(a, b event) int { return cmp.Compare(a.at, b.at) }
	for _, e := range slices.SortedStableFunc(slices.Values(r.events), byTime) {
		var slot, vote string
		if e.kind != note {
			slot = e.slot.String()
		}
		if e.kind == inTransit || e.kind == lost {
			vote = e.vote.String()
		}
		data.Rows = append(data.Rows, [...]int64{
			int64(e.kind), e.at.Microseconds(), e.until.Microseconds() - e.at.Microseconds(), int64(e.node), int64(e.peer),
			word(slot), int64(e.index), int64(e.round), word(vote), word(e.text),
		})
	}
	return data
}
