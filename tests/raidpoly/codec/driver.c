/* Runs the fastest path without Python, so that an emulator can run it.
 *
 * It prints the path's name. Then each request on standard input is three 32-bit numbers (rows,
 * columns, length), a matrix and the inputs, and the answer is the outputs.
 */
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

int main(void) {
    path paths[MAX_PATHS];
    uint32_t header[3];
    build_tables();
    available_paths(paths);
    puts(paths[0].name);
    while (fread(header, sizeof header, 1, stdin) == 1) {
        size_t rows = header[0], columns = header[1], length = header[2];
        size_t request_bytes = rows * columns + columns * length;
        /* Packed end to end, so that odd lengths make unaligned buffers. */
        uint8_t *request = malloc(request_bytes + rows * length), *outputs[MAX_BUFFERS];
        const uint8_t *inputs[MAX_BUFFERS];
        if (!request || fread(request, 1, request_bytes, stdin) != request_bytes) return 1;
        for (size_t i = 0; i < columns; i++) inputs[i] = request + rows * columns + i * length;
        for (size_t i = 0; i < rows; i++) outputs[i] = request + request_bytes + i * length;
        paths[0].multiply((matrix){request, rows, columns, columns}, inputs, outputs, length);
        fwrite(outputs[0], 1, rows * length, stdout);
        free(request);
    }
    return 0;
}
