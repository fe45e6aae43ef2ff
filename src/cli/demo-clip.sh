#!/bin/sh
# Makes demo.mp4, the clip that `strata demo` serves, from ffmpeg's generators alone: ten seconds
# of sunrise over drifting ridges, with chimes.
set -eu
cd "$(dirname "$0")"

# ridge DEPTH RED GREEN BLUE: drawn once, and wider than the picture so that it can slide past.
ridge() {
    echo "color=size=1280x360:rate=24:duration=0.04,format=gbrap,\
geq=r=$2:g=$3:b=$4:a='255*clip(Y-$1-14*sin(X/83+$1)-7*sin(X/37+2*$1),0,1)'"
}

sky="color=size=640x360:rate=24:duration=0.04,format=gbrap,\
geq=r='min(255,40+Y)':g='50+0.55*Y':b='120+0.05*Y':a=255,loop=239:1"
sun="color=size=200x200:rate=24:duration=0.04,format=gbrap,\
geq=r=255:g=236:b=190:a='255*clip(max(36-hypot(X-100,Y-100),0.5-hypot(X-100,Y-100)/200),0,1)'"

# Two notes a second, climbing a pentatonic scale, each dying away.
note="floor(mod(2*t,5))"
chimes="0.2*sin(2*PI*330*pow(2,floor(2.4*$note)/12)*t)*exp(-9*mod(t,0.5))*min(1,200*mod(t,0.5))"

ffmpeg -hide_banner -loglevel error -y -filter_complex "
    $sky [sky]; $sun [sun];
    $(ridge 215 214 118 120) [far];
    $(ridge 250 156 82 116) [middle];
    $(ridge 285 96 56 102) [near];
    $(ridge 322 44 36 74) [front];
    [sky][sun] overlay=format=gbrp:x=320:y=130-12*t [a];
    [a][far] overlay=format=gbrp:x=-n/2 [b];
    [b][middle] overlay=format=gbrp:x=-n [c];
    [c][near] overlay=format=gbrp:x=-1.5*n [d];
    [d][front] overlay=format=gbrp:x=-2*n,scale=out_color_matrix=bt709,format=yuv420p;
    aevalsrc='$chimes':sample_rate=44100:duration=10" \
    -c:v libx264 -preset veryslow -crf 14 -g 48 -colorspace bt709 -c:a aac -b:a 64k \
    -bitexact -movflags +faststart demo.mp4
