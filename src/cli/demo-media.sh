#!/bin/sh
# Makes what `strata demo` serves, from ffmpeg's generators alone: a sunrise over drifting ridges,
# with chimes. Its one argument is a strata that was built with `--features vp9`.
set -eu
strata=$(realpath "$1")
cd "$(dirname "$0")/demo-media"
rm -rf ./*.strata

# ridge DEPTH RED GREEN BLUE PINES: drawn once, and wider than the picture so that it can slide past.
# PINES is the height of its trees, whose branches give the layers some detail to add.
ridge() {
    tree="(X*3/($5+1))"
    pines="$5*(0.7+0.3*sin(floor($tree)*7.3))*(1-abs(2*mod($tree,1)-1)*(1.25-0.5*mod(Y/4,1)))"
    echo "color=size=1280x360:rate=24:duration=0.04,format=gbrap,\
geq=r=$2:g=$3:b=$4:a='255*clip(Y-$1-14*sin(X/83+$1)-7*sin(X/37+2*$1)+$pines,0,1)'"
}

sky="color=size=640x360:rate=24:duration=0.04,format=gbrap,\
geq=r='min(255,40+Y)':g='50+0.55*Y':b='120+0.05*Y':a=255,loop=239:1"
sun="color=size=200x200:rate=24:duration=0.04,format=gbrap,\
geq=r=255:g=236:b=190:a='255*clip(max(36-hypot(X-100,Y-100),0.5-hypot(X-100,Y-100)/200),0,1)'"

# Two notes a second, climbing a pentatonic scale, each dying away.
note="floor(mod(2*t,5))"
chimes="0.2*sin(2*PI*330*pow(2,floor(2.4*$note)/12)*t)*exp(-9*mod(t,0.5))*min(1,200*mod(t,0.5))"

# sunrise PINES OUTPUT...
sunrise() {
    height=$1
    shift
    ffmpeg -hide_banner -loglevel error -y -filter_complex "
        $sky [sky]; $sun [sun];
        $(ridge 215 214 118 120 0) [far];
        $(ridge 250 156 82 116 0) [middle];
        $(ridge 285 96 56 102 "$height") [near];
        $(ridge 322 44 36 74 $((height * 3))) [front];
        [sky][sun] overlay=format=gbrp:x=320:y=130-12*t [a];
        [a][far] overlay=format=gbrp:x=-n/2 [b];
        [b][middle] overlay=format=gbrp:x=-n [c];
        [c][near] overlay=format=gbrp:x=-1.5*n [d];
        [d][front] overlay=format=gbrp:x=-2*n,scale=out_color_matrix=bt709,format=yuv420p;
        aevalsrc='$chimes':sample_rate=44100:duration=10" \
        -c:v libx264 -colorspace bt709 -c:a aac -bitexact "$@"
}

sunrise 0 -preset veryslow -crf 14 -g 48 -b:a 64k -movflags +faststart demo.mp4
"$strata" pack demo.mp4 --mode temporal --out temporal.strata

forest=$(mktemp --suffix .mp4)
trap 'rm -f "$forest"' EXIT
sunrise 26 -t 4 -qp 0 -b:a 24k "$forest"
"$strata" pack "$forest" --mode mc-fgs --base-rate 24k --max-rate 400k --out mc-fgs.strata
"$strata" pack "$forest" --mode fgs --base-rate 45k --max-rate 2500k --out fgs.strata
"$strata" pack "$forest" --mode spatial --base-rate 30k --max-rate 400k --out spatial.strata
