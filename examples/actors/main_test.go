package main

func Example() {
	main()
	// Output:
	// member 0 proposed red and decided blue
	// member 1 proposed blue and decided blue
	// member 2 proposed blue and decided blue
	// member 3 proposed blue and decided blue
	// member 0 committed: hello
	// a supervisor restarts its node; is the database to blame? true
	// member 3 reads: hello
}
