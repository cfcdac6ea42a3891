// Runs a block, with a coroutine for each thread. A thread runs until it must wait for others.
#pragma once

void run_block(void (*entry)(char**), char** parameters);
